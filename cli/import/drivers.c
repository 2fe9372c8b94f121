#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "cli/import/import.h"
#include "gateway/base/net.h"
#include "proto/lwdaq.h"
#include "proto/names.h"

char *plain_name(struct arena *arena, const char *text, const char *punctuation)
{
    char *name = arena_printf(arena, "%s", text);
    for (char *c = name; *c; c++)
        if (!isalnum((unsigned char)*c) && !strchr(punctuation, *c))
            *c = '_';
    return name;
}

static struct imported_relay *find_relay(struct imported_drivers *list, const char *address)
{
    struct imported_relay *relay = name_index_find(&list->relays, address);
    if (!relay) {
        relay = arena_alloc(&list->arena, 1, sizeof *relay);
        relay->address = arena_printf(&list->arena, "%s", address);
        name_index_add(&list->relays, relay->address, relay);
    }
    return relay;
}

static struct imported_driver *find_driver(struct imported_drivers *list,
                                           const struct imported_relay *relay)
{
    uint32_t base = relay->current_base;
    const char *key = arena_printf(&list->arena, "%s %X", relay->address, base);
    struct imported_driver *driver = name_index_find(&list->drivers, key);
    if (driver)
        return driver;

    char *name = arena_alloc(&list->arena, MAX_NAME + 1, 1);
    const char *host = plain_name(&list->arena, relay->address, ".-");
    name_shorten(base ? arena_printf(&list->arena, "%s_%X", host, base) : host, MAX_NAME, name);
    driver = arena_alloc(&list->arena, 1, sizeof *driver);
    *driver = (struct imported_driver){.name = name, .relay = relay, .base = base};
    name_index_add(&list->drivers, key, driver);
    *(list->last ? &list->last->next : &list->first) = driver;
    return list->last = driver;
}

struct imported_socket imported_drivers_find(struct imported_drivers *list, const char *address,
                                             const char *socket)
{
    char host[HOST_SIZE];
    uint16_t port = LWDAQ_PORT;
    size_t digits = strspn(socket, "0123456789abcdefABCDEF");
    if (!net_split(address, host, &port) || strcasecmp(host, "sim") == 0)
        return (struct imported_socket){
            .fault = arena_printf(&list->arena, "'%.60s' is not an address", address)};
    if (strchr(socket, ':') && (socket[digits] != ':' || digits == 0))
        return (struct imported_socket){
            .fault = arena_printf(&list->arena, "'%.60s' is not a socket", socket)};

    struct imported_relay *relay =
        find_relay(list, port == LWDAQ_PORT && address[0] != '[' ? host : address);
    if (socket[digits] != ':')
        return (struct imported_socket){find_driver(list, relay), NULL, socket,
                                        relay->current_base != 0};

    /* E0 is short for 00E00000. Other lengths are cut, or filled with zeros, on the right. */
    char base[] = "00000000";
    memcpy(base + (digits == 2 ? 2 : 0), socket, digits < strlen(base) ? digits : strlen(base));
    relay->current_base = (uint32_t)strtoul(base, NULL, 16);
    relay->is_crate |= relay->current_base != 0;
    return (struct imported_socket){find_driver(list, relay), .socket = socket + digits + 1};
}

void imported_driver_print(const struct imported_driver *driver, FILE *out)
{
    fprintf(out, "\n[driver %s]\naddress = %s\n", driver->name, driver->relay->address);
    if (driver->base)
        fprintf(out, "base = 0x%X\n", driver->base);
}

void imported_drivers_free(struct imported_drivers *list)
{
    name_index_free(&list->relays);
    name_index_free(&list->drivers);
    arena_free(&list->arena);
}
