#include "gateway/engine/services/switches.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/storage/state.h"

#define HELD_BY(switches, instrument) \
    (switches)->drivers[(instrument)->place.driver].held[(instrument)->place.device]

struct stored {
    uint32_t version, outputs, configured;
    bool stopped, power_off;
    struct integer_list sockets_off, codes, configured_codes;
};

static const struct key keys[] = {
    {KEY(struct stored, version, key_integer)},
    {KEY(struct stored, stopped, key_flag)},
    {KEY(struct stored, power_off, key_flag)},
    {KEY(struct stored, sockets_off, key_integers), .min = 1, .max = SOCKET_COUNT},
    {KEY(struct stored, outputs, key_integer), .max = UINT8_MAX},
    {KEY(struct stored, configured, key_integer), .max = UINT8_MAX},
    {KEY(struct stored, codes, key_integers), .max = DAC_MAX_CODE},
    {KEY(struct stored, configured_codes, key_integers), .max = DAC_MAX_CODE},
    {0},
};

static void print_driver(FILE *out, const struct driver_config *driver,
                         const struct driver_switches *switches)
{
    if (!switches->power_off && !switches->sockets_off)
        return;
    fprintf(out, "[driver %s]\npower_off = %s\n", driver->name, switches->power_off ? "yes" : "no");
    if (!switches->sockets_off)
        return;
    fputs("sockets_off =", out);
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (switches->sockets_off & 1u << socket)
            fprintf(out, " %u", socket);
    fputc('\n', out);
}

static void print_outputs(FILE *out, const struct instrument_config *instrument,
                          const struct held_outputs *held)
{
    const struct held_outputs *configured = &instrument->outputs;
    bool codes_differ =
        configured->sends_codes && memcmp(held->codes, configured->codes, DAC_COUNT) != 0;
    if (held->logic != configured->logic || codes_differ)
        fprintf(out, "[instrument %s]\noutputs = %u\nconfigured = %u\n", instrument->name,
                held->logic, configured->logic);
    if (codes_differ)
        fprintf(out, "codes = %u %u\nconfigured_codes = %u %u\n", held->codes[0], held->codes[1],
                configured->codes[0], configured->codes[1]);
}

char *switches_print(const struct switches *switches, const struct config *config)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    fprintf(out, "[state]\nversion = %d\nstopped = %s\n", STATE_VERSION,
            switches->stopped ? "yes" : "no");
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            print_driver(out, config->drivers[i], &switches->drivers[i]);
    FOR_INSTRUMENTS (each, config)
        if (each->has_outputs)
            print_outputs(out, each, &HELD_BY(switches, each));
    fclose(out);
    return text;
}

/* For each output, a later edit of the file wins. */
static void restore_outputs(struct held_outputs *held, const struct held_outputs *configured,
                            const struct stored *stored)
{
    if (stored->configured == configured->logic &&
        stored->outputs <= io_heads[configured->head].most_outputs)
        held->logic = (uint8_t)stored->outputs;
    if (stored->codes.count != DAC_COUNT || stored->configured_codes.count != DAC_COUNT)
        return;
    for (size_t i = 0; i < DAC_COUNT && configured->sends_codes; i++)
        if (stored->configured_codes.items[i] == configured->codes[i])
            held->codes[i] = (uint8_t)stored->codes.items[i];
}

static void restore_section(struct switches *switches, const struct config *config,
                            const struct section *section, const struct stored *stored)
{
    const struct driver_config *driver = config_find_driver(config, section->name);
    const struct instrument_config *instrument = config_find_instrument(config, section->name);
    if (strcmp(section->kind, "state") == 0) {
        switches->stopped = stored->stopped;
    } else if (strcmp(section->kind, "driver") == 0 && driver) {
        struct driver_switches *own = &switches->drivers[driver->number];
        own->power_off = stored->power_off;
        for (size_t i = 0; i < stored->sockets_off.count; i++)
            own->sockets_off |= (uint16_t)(1u << stored->sockets_off.items[i]);
    } else if (strcmp(section->kind, "instrument") == 0 && instrument && instrument->has_outputs) {
        restore_outputs(&HELD_BY(switches, instrument), &instrument->outputs, stored);
    }
}

static void restore(struct switches *switches, const struct config *config,
                    struct section *sections, struct arena *arena, struct diag *diag)
{
    for (size_t i = 0; i < config->driver_span; i++)
        switches->drivers[i] = (struct driver_switches){.cycled = switches->drivers[i].cycled};
    /* Of two voltmeters on one head, one alone may have analog outputs. */
    FOR_INSTRUMENTS (each, config)
        if (each->has_outputs && !HELD_BY(switches, each).sends_codes)
            HELD_BY(switches, each) = each->outputs;
    for (struct section *section = sections; section; section = section->next) {
        struct stored stored = {0};
        if (keys_read(keys, section, &stored, arena, diag))
            restore_section(switches, config, section, &stored);
        keys_refuse_unknown((const struct key *[]){keys, NULL}, section, diag);
    }
}

bool switches_load(struct switches *switches, const struct config *config, struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    restore(switches, config, state_read(config, "switches", &arena, &own), &arena, &own);
    bool good = state_explain(config, &own, diag);
    arena_free(&arena);
    return good;
}

void switches_take_hands_off(struct switches *switches, const struct config *config)
{
    for (uint32_t i = 0; i < config->driver_span; i++)
        switches->drivers[i].hands_off = true;
    FOR_INSTRUMENTS (each, config)
        HELD_BY(switches, each).sends_codes = false;
}

void switches_reconfigure(struct switches *switches, const struct config *old,
                          const struct config *config)
{
    struct arena arena = {0};
    struct diag diag = {.file = ""};
    char *text = switches_print(switches, old);
    restore(switches, config, ini_parse(text, strlen(text), &arena, &diag), &arena, &diag);
    free(text);
    diag_clear(&diag);
    arena_free(&arena);
}

bool switches_socket_is_off(const struct switches *switches, struct place place)
{
    return switches->drivers[place.driver].sockets_off & 1u << (place.device >> 4);
}
