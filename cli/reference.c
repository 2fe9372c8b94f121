/* The tables of the manual, printed from the tables that the program runs on. */
#include <string.h>

#include "cli/commands.h"
#include "gateway/config/adapter.h"
#include "gateway/loader/loader.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "gateway/lwdaq/simulator/cameras/scene.h"
#include "gateway/lwdaq/simulator/setup.h"
#include "proto/bytes.h"

static const struct {
    const char *name;
    const struct key *tables[5];
} sections[] = {
    {"gateway", {gateway_keys}},
    {"driver", {driver_keys}},
    {"relay", {relay_keys}},
    {"instrument", {instrument_keys, instrument_place_keys, instrument_period_keys}},
    {"cycle", {cycle_keys}},
    {"channel", {CHANNEL_KEYS, channel_number_keys}},
    {"computed", {computed_keys}},
    {"simulated-driver", {simulated_driver_keys, simulated_relay_keys}},
    {"device", {device_keys}},
    {"scene", {scene_keys}},
    {"fault", {fault_keys}},
};

/* With no topic wanted, lists each. */
static bool is_topic(const char *name, const char *wanted)
{
    if (!wanted)
        puts(name);
    return wanted && strcasecmp(name, wanted) == 0;
}

static bool print_keys(const struct key *first, const struct key *second, const struct key *third)
{
    keys_print((const struct key *[]){first, second, third, NULL}, stdout);
    return true;
}

static bool print_models(void)
{
    puts("| Model | Is |\n|---|---|");
    for (const struct device_model *const *model = device_models; *model; model++)
        printf("| `%s` | %s |\n", (*model)->name, (*model)->summary);
    return true;
}

static bool print_adapter_topic(const struct adapter_kind *kind, const char *wanted)
{
    if (is_topic(kind->name, wanted))
        return print_keys(kind->keys, kind->internal ? NULL : adapter_keys,
                          kind->listens ? listening_adapter_keys : NULL);
    for (const struct reference_table *table = kind->references; table && table->name; table++) {
        if (is_topic(table->name, wanted)) {
            table->print(stdout);
            return true;
        }
    }
    return false;
}

static bool print_topic(const char *wanted)
{
    for (size_t i = 0; i < ARRAY_LEN(sections); i++)
        if (is_topic(sections[i].name, wanted))
            return print_keys(sections[i].tables[0], sections[i].tables[1], sections[i].tables[2]);
    for (const struct source_kind *const *kind = catalogue.sources; *kind; kind++)
        if ((*kind)->keys && is_topic((*kind)->section, wanted))
            return print_keys((*kind)->keys, NULL, NULL);
    for (const struct instrument_type *const *type = catalogue.instruments; *type; type++)
        if ((*type)->keys && is_topic((*type)->name, wanted))
            return print_keys((*type)->keys, NULL, NULL);
    if (is_topic("models", wanted))
        return print_models();
    for (const struct device_model *const *model = device_models; *model; model++) {
        char name[40];
        const struct key *own = (*model)->keys == scene_keys ? (*model)->more_keys : (*model)->keys;
        snprintf(name, sizeof name, "model-%s", (*model)->name);
        if (own && is_topic(name, wanted))
            return print_keys(own, own == (*model)->keys ? (*model)->more_keys : NULL, NULL);
    }
    for (const struct adapter_kind *const *kind = catalogue.adapters; *kind; kind++)
        if (print_adapter_topic(*kind, wanted))
            return true;
    return !wanted;
}

static int reference(int argc, char **argv)
{
    if (argc > 2)
        return usage_error(&command_reference, "give one topic");
    if (!print_topic(argv[1]))
        return usage_error(&command_reference,
                           "unknown topic '%s'; run it without one for the list", argv[1]);
    return EXIT_OK;
}

const struct command command_reference = {
    .name = "reference",
    .arguments = "[TOPIC]",
    .summary = "Print the keys of a section, or a bus's map",
    .help = "Prints a table in Markdown. Without a topic, lists the topics.\n\n"
            "Examples:\n"
            "  lwgate reference driver\n"
            "  lwgate reference bcam\n",
    .run = reference,
};
