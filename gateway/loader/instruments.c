/* [instrument] sections: each is a source, whose channels its type names. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/loader/loader.h"
#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"
#include "proto/names.h"

/* The keys that every instrument has, before they are put in their final form. */
struct common {
    const char *type, *driver, *result_name;
    uint32_t number, first_channel, socket, branch;
    nanos period;
    enum job_sequence sequence;
    bool in_service;
};

const struct key instrument_keys[] = {
    {KEY(struct common, type, key_text), .required = true, .doc = "One of the instrument types"},
    {KEY(struct common, driver, key_text), .required = true, .doc = "The name of its driver"},
    {KEY(struct common, number, key_integer), .max = MAX_INSTRUMENTS - 1,
     .doc = "Pins its number. By default it is one more than that of the instrument before"},
    {KEY(struct common, first_channel, key_integer), .max = MAX_CHANNELS - 1,
     .doc = "Pins the numbers of its channels, likewise"},
    {KEY(struct common, sequence, key_choice), CHOICES("lwgate", "makers"),
     .doc = "Whose jobs it sends. By default, as its driver says"},
    {KEY(struct common, in_service, key_flag), .fallback = "yes",
     .doc = "`no` takes it [out of service](operations.md#out-of-service), and no operation can "
            "put it back"},
    {KEY(struct common, result_name, key_text), .max = MAX_DESCRIPTION,
     .doc = "Begins its line in a cycle's results file. By default its name"},
    {0},
};

const struct key instrument_place_keys[] = {
    {KEY(struct common, socket, key_integer), .required = true, .min = 1, .max = SOCKET_COUNT,
     .doc = "The driver's socket"},
    {KEY(struct common, branch, key_integer), .fallback = "1", .min = 1, .max = BRANCH_COUNT,
     .doc = "The multiplexer's branch"},
    {0},
};

const struct key instrument_period_keys[] = {
    {KEY(struct common, period, key_duration), .fallback = "1s", CHOICES("manual"),
     .max = YEAR_SECONDS, .doc = "0 is as fast as possible; `manual` measures only on request"},
    {0},
};

static const struct instrument_type *find_type(struct loader *loader, const struct section *section,
                                               const char *name)
{
    char names[300] = "";
    for (const struct instrument_type *const *type = loader->catalogue->instruments; *type;
         type++) {
        if (strcasecmp((*type)->name, name) == 0)
            return *type;
        text_append(names, sizeof names, "%s%s", *names ? ", " : "", (*type)->name);
    }
    diag_error(loader->diag, section_line(section, "type"),
               "type: '%.60s' is not known; use one of %s", name, names);
    return NULL;
}

static void make_channels(struct loader *loader, struct instrument_config *instrument,
                          const struct instrument_description *description,
                          const struct channel_config *shared)
{
    struct arena *arena = &loader->config->arena;
    instrument->channels = arena_alloc(arena, instrument->channel_count, sizeof *shared);
    bool good = true;
    for (uint32_t i = 0; i < instrument->channel_count; i++) {
        const struct channel_plan *plan = &description->channels[i];
        struct channel_config *channel = &instrument->channels[i];
        *channel = plan->main ? *shared : plain_channel;
        channel->max_age = shared->max_age;
        channel->name = arena_printf(arena, "%s.%s", instrument->name, plan->suffix);
        channel->unit = channel->unit ? channel->unit : plan->unit;
        channel->output = plan->output;
        note_raw_values(loader, plan, channel);
        good = good && add_usual_alarms(loader, instrument->section, plan, &channel->limits);
    }
}

/* Reads every table, so that one pass shows all the mistakes. Leaves the instrument without a type
 * if its own keys cannot be read. */
static bool read_keys(struct loader *loader, struct instrument_config *instrument,
                      struct common *common, struct channel_config *shared)
{
    struct arena *arena = &loader->config->arena;
    struct section *section = instrument->section;
    bool good = keys_read(instrument_keys, section, common, arena, loader->diag);
    const struct instrument_type *type =
        common->type ? find_type(loader, section, common->type) : NULL;
    const struct key *tables[8] = {instrument_keys, CHANNEL_KEYS}, **more = tables + 4;
    good &= read_channel_keys(loader, section, shared);
    if (!type || !type->on_driver)
        good &= keys_read(*more++ = instrument_place_keys, section, common, arena, loader->diag);
    if (!type || !type->own_period)
        good &= keys_read(*more++ = instrument_period_keys, section, common, arena, loader->diag);
    if (!type)
        return false;
    instrument->type_name = type->name;
    instrument->settings = arena_alloc(arena, 1, type->settings_size);
    if (!type->keys ||
        keys_read(*more = type->keys, section, instrument->settings, arena, loader->diag))
        instrument->type = type;
    keys_refuse_unknown(tables, section, loader->diag);
    return good;
}

/* The mistake is that of the type's author, so it shows as soon as they try the type. */
static bool check_type(struct loader *loader, const struct instrument_config *instrument)
{
    struct step step = {.config = instrument,
                        .settings = instrument->settings,
                        .state = xcalloc(1, instrument->type->state_size),
                        .device.place = instrument->place,
                        .light_source.place = instrument->light_source};
    const char *error = guard_dry_run(&step);
    jobs_free(&step.jobs);
    free(step.state);
    return !error ||
           diag_error(loader->diag, section_line(instrument->section, "type"),
                      "type: the code of %s must be corrected: %s", instrument->type->name, error);
}

static bool read_instrument(struct loader *loader, struct instrument_config *instrument)
{
    struct config *config = loader->config;
    struct common common = {.number = instrument->number};
    struct channel_config shared = plain_channel;
    bool good = read_keys(loader, instrument, &common, &shared);
    instrument->number = common.number;
    instrument->period = common.period;
    instrument->in_service = common.in_service;
    instrument->result_name = common.result_name ? common.result_name : instrument->name;
    instrument->driver = config_named_driver(config, instrument->section, "driver", loader->diag);
    if (!instrument->type || !instrument->driver)
        return false;
    instrument->sequence = section_find(instrument->section, "sequence")
                               ? common.sequence
                               : instrument->driver->sequence;
    instrument->place = instrument->light_source = (struct device_location){
        (uint16_t)instrument->driver->number, (uint8_t)(common.socket * 16 + common.branch)};

    struct instrument_description description = {
        .instrument = instrument, .config = config, .diag = loader->diag, .files = &loader->files};
    size_t errors = loader->diag->errors;
    instrument->type->describe(&description);
    if (!good || loader->diag->errors != errors)
        return false;
    make_channels(loader, instrument, &description, &shared);
    return check_type(loader, instrument);
}

/* Equal if its old readings still hold: the same settings, on the same hardware. */
static uint64_t fingerprint_of(const struct config *config,
                               const struct instrument_config *instrument)
{
    /* A channel keeps its reading or not by its own calibration. */
    const char *ignored[32] = {"number", "first_channel", "period", "result_name", "in_service"},
               **more = ignored + 5;
    for (const struct key *const *table = (const struct key *[]){CHANNEL_KEYS, NULL}; *table;
         table++)
        for (const struct key *key = *table; key->name; key++)
            *more++ = key->name;
    uint64_t hash =
        section_hash(HASH_START ^ instrument->fingerprint, instrument->section, ignored);
    const struct driver_config *drivers[] = {instrument->driver,
                                             config->drivers[instrument->light_source.driver]};
    for (size_t i = 0; i < ARRAY_LEN(drivers); i++)
        hash =
            hash_bytes(hash_text(hash, drivers[i]->address), &drivers[i]->base, sizeof(uint32_t));
    return hash;
}

bool load_instrument(struct loader *loader, struct source_config *source)
{
    struct config *config = loader->config;
    struct instrument_config *instrument = arena_alloc(&config->arena, 1, sizeof *instrument);
    *instrument = (struct instrument_config){.name = source->name,
                                             .number = source->number,
                                             .section = source->section,
                                             .as_source = source};
    bool good = read_instrument(loader, instrument);
    source->number = instrument->number;
    if (!good)
        return false;
    source->type_name = instrument->type_name;
    source->origin = arena_printf(&config->arena, "%s %u/%u", instrument->driver->name,
                                  instrument->place.device >> 4, instrument->place.device & 15);
    source->channels = instrument->channels;
    source->channel_count = instrument->channel_count;
    source->period = instrument->period;
    source->fingerprint = instrument->fingerprint = fingerprint_of(config, instrument);
    source->instrument = instrument;
    source->driver = instrument->driver;
    return true;
}

static void list_fast_channels(struct loader *loader)
{
    struct config *config = loader->config;
    config->fast = arena_alloc(&config->arena, config->instrument_span, sizeof(void *));
    for (uint32_t i = 0; i < config->instrument_span; i++) {
        struct instrument_config *instrument = config->instruments[i];
        if (!instrument || !instrument->fast_rate)
            continue;
        if (config_find_channel(config, instrument->name))
            diag_error(loader->diag, instrument->section->line,
                       "its fast channel would share the name %s with another; rename one",
                       instrument->name);
        instrument->fast_index = config->fast_count;
        config->fast[config->fast_count++] = instrument;
    }
}

static void check_pair(struct diag *diag, const struct instrument_config *earlier,
                       const struct instrument_config *instrument)
{
    bool same_head = strcmp(earlier->head, instrument->head) == 0;
    if (!same_head && earlier->outputs.head && instrument->outputs.head)
        diag_error(diag, section_line(instrument->section, "head"),
                   "head: instrument %s has an %s here, whose outputs the words for an %s would "
                   "change; give both the same",
                   earlier->name, earlier->head, instrument->head);
    else if (!same_head)
        diag_warning(diag, section_line(instrument->section, "socket"),
                     "instrument %s expects an %s here, and %s an %s; correct a socket or branch",
                     earlier->name, earlier->head, instrument->name, instrument->head);
    else if (earlier->has_outputs && instrument->has_outputs &&
             earlier->outputs.logic != instrument->outputs.logic)
        diag_error(diag, section_line(instrument->section, "outputs"),
                   "outputs: instrument %s sets this head's outputs to %u; give both the same",
                   earlier->name, earlier->outputs.logic);
    else if (earlier->outputs.sends_codes && instrument->outputs.sends_codes &&
             memcmp(earlier->outputs.codes, instrument->outputs.codes, DAC_COUNT) != 0)
        diag_error(diag, section_line(instrument->section, "analog_outputs"),
                   "analog_outputs: instrument %s gives this head other codes; give both the same",
                   earlier->name);
}

/* Instruments may share a head, but it is of one kind and has one set of outputs. */
static void check_shared_heads(struct loader *loader)
{
    const struct config *config = loader->config;
    struct arena scratch = {0};
    const struct instrument_config *(*owners)[DEVICE_ADDRESSES] =
        arena_alloc(&scratch, config->driver_span, sizeof *owners);
    for (uint32_t i = 0; i < config->instrument_span; i++) {
        const struct instrument_config *instrument = config->instruments[i];
        if (!instrument || !instrument->head)
            continue;
        const struct instrument_config **owner =
            &owners[instrument->place.driver][instrument->place.device];
        if (*owner)
            check_pair(loader->diag, *owner, instrument);
        if (!*owner || (instrument->has_outputs && !(*owner)->outputs.sends_codes))
            *owner = instrument;
    }
    arena_free(&scratch);
}

/* A row whose branch is left empty, or is copied down, would serve another's readings as good. */
static void check_repeated_rows(struct loader *loader)
{
    struct arena scratch = {0};
    struct name_index readers = {0};
    FOR_INSTRUMENTS (each, loader->config) {
        if (!each->section->columns || !each->channel_count)
            continue;
        const char *input =
            arena_printf(&scratch, "%s %u %u %u %u %u %s", each->type_name, each->place.driver,
                         each->place.device, each->light_source.driver, each->light_source.device,
                         each->selection, each->channels[0].name + strlen(each->name));
        const char *earlier = name_index_add(&readers, input, (void *)each->name);
        if (earlier)
            diag_warning(loader->diag, each->section->line,
                         "%s reads the same input as %s; correct a driver, socket or branch, or "
                         "make it an [instrument] section if that is meant",
                         each->name, earlier);
    }
    name_index_free(&readers);
    arena_free(&scratch);
}

void link_instruments(struct loader *loader)
{
    list_fast_channels(loader);
    check_shared_heads(loader);
    if (!loader->diag->errors)
        check_repeated_rows(loader);
}
