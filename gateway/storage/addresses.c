#include "gateway/storage/addresses.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/driver.h"
#include "gateway/storage/mapped_addresses.h"
#include "gateway/storage/state.h"
#include "proto/names.h"

enum { ADDRESS_SIZE = HOST_SIZE + 16 };

/* By the number that the driver had then. It stays when the driver is removed. */
struct addresses {
    struct last_address {
        char *driver, *address;
    } last[MAX_DRIVERS];
    struct mapped_addresses *mapped;
};

struct stored {
    uint32_t number;
    const char *address;
};

static const struct key keys[] = {
    {KEY(struct stored, number, key_integer), .required = true, .max = MAX_DRIVERS - 1},
    {KEY(struct stored, address, key_text), .required = true},
    {0},
};

struct addresses *addresses_new(void)
{
    struct addresses *addresses = NEW(struct addresses);
    addresses->mapped = mapped_addresses_new();
    return addresses;
}

static void forget(struct last_address *last)
{
    free(last->driver);
    free(last->address);
    *last = (struct last_address){0};
}

void addresses_free(struct addresses *addresses)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        forget(&addresses->last[i]);
    mapped_addresses_free(addresses->mapped);
    free(addresses);
}

static void remember(struct addresses *addresses, uint32_t number, const char *driver,
                     const char *address)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        if (i == number ||
            (addresses->last[i].driver && !strcmp(addresses->last[i].driver, driver)))
            forget(&addresses->last[i]);
    addresses->last[number] = (struct last_address){xstrdup(driver), xstrdup(address)};
}

/* The same however the file spells it. A simulated driver on its own has just "sim". */
static const char *address_of(const struct driver_config *driver, char out[ADDRESS_SIZE])
{
    const struct relay_config *relay = driver->relay;
    if (relay->simulated)
        text_format(out, ADDRESS_SIZE, relay->host ? "sim:%s" : "sim", relay->host);
    else
        text_format(out, ADDRESS_SIZE, strchr(relay->host, ':') ? "[%s]:%u" : "%s:%u", relay->host,
                    relay->port);
    for (char *c = out; *c; c++)
        *c = (char)(isalnum((unsigned char)*c) || strchr(".:-_[]%", *c) ? tolower(*c) : '?');
    return out;
}

bool addresses_load(struct addresses *addresses, const struct config *config, struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    FOR_SECTIONS (section, state_read(config, "addresses", &arena, &own), "driver") {
        struct stored stored;
        if (keys_read(keys, section, &stored, &arena, &own))
            remember(addresses, stored.number, section->name, stored.address);
    }
    bool good = state_explain(config, &own, diag);
    arena_free(&arena);
    return good && mapped_addresses_load(addresses->mapped, config, diag);
}

/* The driver in `config` that last had this address and has another now; or NULL. Those that keep
 * it are the other drivers of a crate. */
static const struct driver_config *previous_owner(const struct addresses *addresses,
                                                  const struct config *config,
                                                  const struct driver_config *new_owner,
                                                  const char *address)
{
    const struct driver_config *previous = NULL;
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct last_address *last = &addresses->last[i];
        const struct driver_config *driver = last->driver && !strcmp(last->address, address)
                                                 ? config_find_driver(config, last->driver)
                                                 : NULL;
        if (driver == new_owner)
            return NULL;
        if (driver && driver->relay != new_owner->relay)
            previous = driver;
    }
    return previous;
}

size_t addresses_check(const struct addresses *addresses, const struct config *config,
                       struct diag *diag)
{
    size_t count = 0;
    for (uint32_t number = 0; number < config->driver_span; number++) {
        const struct driver_config *driver = config->drivers[number];
        char address[ADDRESS_SIZE];
        const struct driver_config *previous =
            driver && driver->relay->host
                ? previous_owner(addresses, config, driver, address_of(driver, address))
                : NULL;
        if (previous)
            diag_error(diag, section_line(driver->section, "address"),
                       "address: driver %s last had %s, so driver %s would read the sensors of %s; "
                       "check both addresses",
                       previous->name, address, driver->name, previous->name);
        count += previous != NULL;
    }
    return count;
}

size_t addresses_check_maps(const struct addresses *addresses, const struct config *config,
                            struct diag *diag)
{
    return mapped_addresses_check(addresses->mapped, config, diag);
}

static char *print_all(const struct addresses *addresses)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out, "[state]\nversion = %d\n", STATE_VERSION);
    for (unsigned i = 0; i < MAX_DRIVERS; i++)
        if (addresses->last[i].driver)
            fprintf(out, "[driver %s]\nnumber = %u\naddress = %s\n", addresses->last[i].driver, i,
                    addresses->last[i].address);
    fclose(out);
    return text;
}

bool addresses_adopt(struct addresses *addresses, const struct config *config, struct diag *diag)
{
    if (!mapped_addresses_adopt(addresses->mapped, config, diag))
        return false;
    char address[ADDRESS_SIZE];
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            remember(addresses, i, config->drivers[i]->name,
                     address_of(config->drivers[i], address));
    char *text = print_all(addresses);
    if (config->state_dir && !state_write(config, "addresses", text))
        diag_warning(diag, config->state_line,
                     "state_dir: cannot write %s/addresses: %s; until a start or a reload can, "
                     "drivers that swap addresses at a restart may go unnoticed",
                     config->state_dir, strerror(errno));
    free(text);
    return true;
}

uint64_t addresses_hash(const struct config *config)
{
    uint64_t hash = HASH_START;
    char address[ADDRESS_SIZE];
    for (uint32_t i = 0; i < config->driver_span; i++)
        hash = hash_text(hash, config->drivers[i] ? address_of(config->drivers[i], address) : "");
    return mapped_addresses_hash(hash, config);
}
