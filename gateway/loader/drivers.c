/* [driver] sections, and the relays that they share. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/admission.h"
#include "gateway/base/file.h"
#include "gateway/config/rehearsal.h"
#include "gateway/loader/loader.h"
#include "gateway/lwdaq/simulator/setup.h"
#include "proto/driver.h"
#include "proto/lwdaq.h"
#include "proto/names.h"

enum { MAX_PASSWORD = 30, SUPPLY_NUMBERS = 6 };
#define DAY_SECONDS 86400
#define UNREAD_BASE UINT32_MAX /* stays if the key's value was refused */

const struct key driver_keys[] = {
    {KEY(struct driver_config, address, key_text), .required = true,
     .doc = "`HOST[:PORT]` (port 90), `sim`, or `sim:CRATE`. Drivers with one address, other than "
            "`sim`, share a crate"},
    {KEY(struct driver_config, base, key_integer),
     .doc = "In a crate, its VME base address, a multiple of 0x80000"},
    {KEY(struct driver_config, number, key_integer), .max = MAX_DRIVERS - 1,
     .doc = "Pins its number. By default it is one more than that of the driver before"},
    {KEY(struct driver_config, power, key_choice), CHOICES("leave", "on"), .fallback = "leave",
     .doc = "`on` switches device power on at the start, and after each loss of the link"},
    {KEY(struct driver_config, recover_sockets, key_integers), .min = 1, .max = SOCKET_COUNT,
     .doc = "Sockets with a repeater, whose power the gateway may cycle to [bring back heads that "
            "hang](operations.md#heads-that-hang)"},
    {KEY(struct driver_config, max_job, key_duration), .fallback = "2s", .min = 0.001, .max = 600,
     .doc = "The longest job that an operation may ask for"},
    {KEY(struct driver_config, sequence, key_choice), CHOICES("lwgate", "makers"),
     .fallback = "lwgate",
     .doc = "`makers` has its instruments send the jobs of the makers' own program"},
    {KEY(struct driver_config, ram_check, key_flag), .fallback = "yes",
     .doc = "`no` serves readings without proof that the RAM is fresh, for a driver that [fails "
            "that check](selftest.md#if-every-reading-is-refused)"},
    {0},
};

const struct key relay_keys[] = {
    {KEY(struct relay_config, hold, key_choice), CHOICES("share", "always"), .fallback = "share",
     .doc = "`share` lets go of the relay when idle and every 2 s, so that others get in"},
    {KEY(struct relay_config, password, key_text), .max = MAX_PASSWORD,
     .doc = "The password with which to log in to the relay"},
    {KEY(struct relay_config, password_file, key_path),
     .doc = "A file that has the relay's password on its first line"},
    {KEY(struct relay_config, link_rate, key_integer), .min = 1000, .max = 1e9,
     .doc = "Bytes a second, each way. For a real relay, load and timing are estimated from it "
            "(160000 by default). A simulated one is slowed to it (by default not at all)"},
    {KEY(struct relay_config, round_trip, key_duration), .fallback = "0", .max = 0.5,
     .doc = "Of the network, likewise"},
    {KEY(struct relay_config, listen, key_listen), .doc = "LWDAQ clients reach the relay here"},
    {KEY(struct relay_config, allow, key_networks), .doc = "Who may connect there"},
    {KEY(struct relay_config, admin, key_flag), .fallback = "no",
     .doc = "Lets those clients read and write a real relay's configuration, and restart it"},
    {KEY(struct relay_config, max_clients, key_integer), .fallback = "5", .min = 1,
     .max = MAX_CLIENTS_LIMIT,
     .doc = "Clients of `listen` at once. One is served, and the others wait"},
    {KEY(struct relay_config, client_timeout, key_duration), .fallback = "10s", .min = 0.1,
     .max = DAY_SECONDS, .doc = "A client is closed when nothing has moved for this long"},
    {KEY(struct relay_config, max_turn, key_duration), .fallback = "60s", CHOICES("unlimited"),
     .min = 0.1, .max = DAY_SECONDS,
     .doc = "A client that has had the relay for this long is closed, if measurements wait"},
    {0},
};

const struct key simulated_driver_keys[] = {
    {KEY(struct driver_config, firmware, key_integer), .fallback = "13", .min = 1, .max = 254,
     .doc = "Below 12, the clamp does not change the sampling period"},
    {KEY(struct driver_config, supplies, key_reals), .fallback = "15 20 5 50 -15 10", .min = -1e4,
     .max = 1e4, .doc = "Volts and milliamperes of the three supplies"},
    {KEY(struct driver_config, quirk, key_choice), QUIRK_CHOICES, .fallback = "none",
     .doc = "Makes one of our assumptions false, for [the self-test](selftest.md#trying-it)"},
    {0},
};

const struct key simulated_relay_keys[] = {
    {KEY(struct relay_config, timing, key_choice), CHOICES("real", "instant"), .fallback = "real",
     .doc = "Whether jobs take their time"},
    {KEY(struct relay_config, security_level, key_integer), .fallback = "0", .max = 2,
     .doc = "1 needs a login for the configuration and restarts, 2 for everything"},
    {KEY(struct relay_config, relay_password, key_text), .fallback = "LWDAQ", .max = MAX_PASSWORD,
     .doc = "The password that the relay expects"},
    {KEY(struct relay_config, tcp_timeout, key_duration), .fallback = "10s", .max = DAY_SECONDS,
     .doc = "The relay closes an idle connection after this; 0 is never"},
    {0},
};

static const struct key *const shared_tables[] = {relay_keys, simulated_relay_keys, NULL};

static bool parse_address(struct relay_config *relay, const char *text, struct arena *arena)
{
    char host[HOST_SIZE];
    relay->address = text;
    relay->port = LWDAQ_PORT;
    relay->simulated = strcasecmp(text, "sim") == 0 || strncasecmp(text, "sim:", 4) == 0;
    if (relay->simulated) {
        relay->host = text[3] ? text + 4 : NULL;
        return !text[3] || text[4];
    }
    struct endpoint numeric;
    if (!net_split(text, host, &relay->port))
        return false;
    if (endpoint_from_host(&numeric, host, relay->port))
        endpoint_host(&numeric, host);
    else if (text[0] == '[' || !host[strspn(host, "0123456789.")])
        return false; /* a resolver would take 10.0.37 or 010.0.0.37 for some other machine */
    relay->host = arena_printf(arena, "%s", host);
    return true;
}

static struct relay_config *find_relay(struct loader *loader, const struct driver_config *driver)
{
    struct config *config = loader->config;
    struct relay_config wanted = {.name = driver->name};
    if (!parse_address(&wanted, driver->address, &config->arena)) {
        diag_error(loader->diag, section_line(driver->section, "address"),
                   "address: '%.70s' is not an address; write HOST, HOST:PORT, sim or sim:CRATE",
                   driver->address);
        return NULL;
    }
    for (size_t i = 0; i < config->relay_count && wanted.host; i++) {
        struct relay_config *relay = config->relays[i];
        if (relay->simulated == wanted.simulated && relay->port == wanted.port && relay->host &&
            strcasecmp(relay->host, wanted.host) == 0)
            return relay;
    }
    struct relay_config *relay = arena_alloc(&config->arena, 1, sizeof *relay);
    *relay = wanted;
    config->relays[config->relay_count++] = relay;
    return relay;
}

static bool join_relay(struct loader *loader, struct driver_config *driver,
                       struct relay_config *relay)
{
    unsigned line = section_line(driver->section, "base");
    if (driver->has_base && driver->base == UNREAD_BASE)
        return false;
    if (driver->has_base && (driver->base == 0 || driver->base % BASE_STEP))
        return diag_error(loader->diag, line,
                          "base: a driver cannot be at 0x%X; use a multiple of 0x80000, such as "
                          "0xE00000",
                          driver->base);
    for (size_t i = 0; i < relay->driver_count; i++) {
        const struct driver_config *other = relay->drivers[i];
        if (!driver->has_base || !other->has_base || other->base == driver->base)
            return diag_error(loader->diag, line,
                              "driver %s has the same address, which puts both in one crate; "
                              "give each a base of its own",
                              other->name);
    }
    if (relay->driver_count == DRIVERS_IN_CRATE)
        return diag_error(loader->diag, line,
                          "a crate holds %d drivers; give this one another address",
                          DRIVERS_IN_CRATE);
    relay->drivers[relay->driver_count++] = driver;
    return true;
}

static bool take_number(struct loader *loader, struct driver_config *driver)
{
    struct config *config = loader->config;
    unsigned line = section_line(driver->section, "number");
    if (driver->number > MAX_DRIVERS)
        return false; /* the first one too many has been reported */
    if (driver->number == MAX_DRIVERS)
        return diag_error(loader->diag, line,
                          "a gateway has at most %d drivers, numbered from 0; share them between "
                          "gateways",
                          MAX_DRIVERS);
    if (config->drivers[driver->number])
        return diag_error(loader->diag, line, "driver %s already has the number %u; pin another",
                          config->drivers[driver->number]->name, driver->number);
    return true;
}

/* A relay's keys may stand in the section of any of its drivers. */
static void gather_shared_keys(struct loader *loader, struct section *from, struct section *into)
{
    for (const struct key *const *table = shared_tables; *table; table++) {
        for (const struct key *key = *table; key->name; key++) {
            struct ini_entry *entry = section_find(from, key->name);
            const struct ini_entry *earlier = section_find(into, key->name);
            if (!entry)
                continue;
            entry->taken = true;
            if (earlier && strcmp(earlier->value, entry->value) != 0)
                diag_error(loader->diag, entry->line,
                           "%s: %s gives this crate another value; the drivers share one relay, "
                           "so set it once",
                           key->name, diag_place(loader->diag, earlier->line, entry->line).text);
            if (earlier)
                continue;
            struct ini_entry *copy = arena_alloc(&loader->config->arena, 1, sizeof *copy);
            *copy = *entry;
            copy->next = into->entries;
            into->entries = copy;
        }
    }
}

static void note_simulated_keys(struct loader *loader, const struct section *section,
                                const struct key *table)
{
    for (const struct key *key = table; key->name; key++)
        if (section_find(section, key->name))
            diag_note(loader->diag, section_line(section, key->name),
                      "%s is ignored, since this driver is real", key->name);
}

static void read_password_file(struct loader *loader, struct relay_config *relay, unsigned line)
{
    char *text = file_read_line(relay->password_file);
    size_t length = text ? strlen(text) : 0;
    if (!text)
        diag_error(loader->diag, line,
                   "password_file: cannot read %s: %s; check its path and permissions",
                   relay->password_file, file_error(errno));
    else if (relay->password)
        diag_error(loader->diag, line, "password_file: password is set too; keep one");
    else if (length == 0 || length > MAX_PASSWORD)
        diag_error(loader->diag, line,
                   "password_file: its first line is no password; put 1 to %d characters there",
                   MAX_PASSWORD);
    else
        relay->password = arena_text(&loader->config->arena, text, length);
    free(text);
}

static void read_shared_keys(struct loader *loader, struct relay_config *relay,
                             struct section *shared)
{
    for (const struct key *const *table = shared_tables; *table; table++)
        keys_read(*table, shared, relay, &loader->config->arena, loader->diag);
    relay->listen_line = section_line(shared, "listen");
    if (relay->password_file && (relay->simulated || !rehearsal_folder()))
        read_password_file(loader, relay, section_line(shared, "password_file"));
    if (relay->simulated && relay->security_level == 2 && !relay->password)
        relay->password = relay->relay_password;
}

static void finish_relay(struct loader *loader, struct relay_config *relay)
{
    struct section shared = {.kind = "driver", .name = relay->name};
    relay->fingerprint = HASH_START;
    for (size_t i = 0; i < relay->driver_count; i++) {
        const struct driver_config *driver = relay->drivers[i];
        shared.line = driver->section->line;
        gather_shared_keys(loader, driver->section, &shared);
        relay->fingerprint =
            section_hash(relay->fingerprint, driver->section, (const char *[]){"number", NULL});
        relay->fingerprint = hash_bytes(relay->fingerprint, &driver->number, sizeof driver->number);
        if (!relay->simulated && !rehearsal_folder()) {
            note_simulated_keys(loader, driver->section, simulated_driver_keys);
            note_simulated_keys(loader, driver->section, simulated_relay_keys);
        }
    }
    read_shared_keys(loader, relay, &shared);
    if (relay->password)
        relay->fingerprint = hash_text(relay->fingerprint, relay->password);
}

static void read_driver(struct loader *loader, struct driver_config *driver)
{
    struct config *config = loader->config;
    struct section *section = driver->section;
    driver->has_base = section_find(section, "base");
    driver->base = driver->has_base ? UNREAD_BASE : 0;
    bool keys_good = keys_read(driver_keys, section, driver, &config->arena, loader->diag);
    if (keys_good && driver->base == UNREAD_BASE)
        driver->base = 0;
    if (keys_read(simulated_driver_keys, section, driver, &config->arena, loader->diag) &&
        driver->supplies.count != SUPPLY_NUMBERS)
        diag_error(loader->diag, section_line(section, "supplies"),
                   "supplies: %zu numbers are given; give volts and mA for each of the three",
                   driver->supplies.count);
    if (!driver->ram_check && keys_good)
        diag_warning(loader->diag, section_line(section, "ram_check"),
                     "driver %s has ram_check = no, so a reset or a fault of its RAM can give a "
                     "wrong reading that looks good",
                     driver->name);
    name_index_add(&config->driver_names, driver->name, driver);

    struct relay_config *relay =
        take_number(loader, driver) && driver->address ? find_relay(loader, driver) : NULL;
    if (relay && join_relay(loader, driver, relay)) {
        driver->relay = relay;
        config->drivers[driver->number] = driver;
        if (driver->number >= config->driver_span)
            config->driver_span = driver->number + 1;
        return;
    }
    if (relay && !relay->driver_count)
        config->relay_count--;
    /* Its other mistakes are reported in the same pass. */
    read_shared_keys(loader, &(struct relay_config){0}, section);
}

void load_drivers(struct loader *loader)
{
    struct config *config = loader->config;
    struct section_count count = {0};
    count_reserve(&count, loader->sections, "driver");
    FOR_SECTIONS (section, loader->sections, "driver") {
        struct driver_config *driver = arena_alloc(&config->arena, 1, sizeof *driver);
        *driver =
            (struct driver_config){.name = section->name, .number = count.next, .section = section};
        read_driver(loader, driver);
        count_pass(&count, section, driver->number);
    }
    if (!count.next)
        diag_error(loader->diag, 1,
                   "the file has no driver; add a section [driver NAME] with address = HOST, or "
                   "address = sim");
    for (size_t i = 0; i < config->relay_count; i++)
        finish_relay(loader, config->relays[i]);
    const struct key *tables[] = {driver_keys, relay_keys, simulated_driver_keys,
                                  simulated_relay_keys, NULL};
    FOR_SECTIONS (section, loader->sections, "driver")
        keys_refuse_unknown(tables, section, loader->diag);
}
