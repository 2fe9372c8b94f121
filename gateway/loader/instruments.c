/* [instrument] and [channel] sections: the instruments, their channels, and the numbers of both. */
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/instruments/instrument.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define YEAR_SECONDS (365 * 86400.0)

/* The keys that every instrument has, before they are put in their final form. */
struct common {
    const char *type, *driver;
    uint32_t number, first_channel, socket, branch;
    nanos period;
    enum job_sequence sequence;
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

const struct key channel_keys[] = {
    {KEY(struct channel_config, scale, key_real),
     .doc = "value = raw * scale + offset; 1 by default"},
    {KEY(struct channel_config, offset, key_real), .doc = "0 by default"},
    {KEY(struct channel_config, unit, key_text), .max = MAX_UNIT,
     .doc = "Replaces the instrument's"},
    {KEY(struct channel_config, description, key_text), .max = MAX_DESCRIPTION,
     .doc = "For pages and exported files"},
    {KEY(struct channel_config, alarm_low, key_real), .doc = "A value below this is in alarm"},
    {KEY(struct channel_config, alarm_high, key_real), .doc = "A value above this is in alarm"},
    {KEY(struct channel_config, hysteresis, key_real), .min = 0, .max = 1e30,
     .doc = "How far the value must come back to end an alarm; 0 by default"},
    {KEY(struct channel_config, integer_scale, key_real), .min = 1e-12, .max = 1e12,
     .doc = "Multiplies the value for a Modbus section that serves integers; 1 by default"},
    {KEY(struct channel_config, max_age, key_duration), CHOICES("none"), .min = 0.001,
     .max = 10 * YEAR_SECONDS,
     .doc = "An older reading is `stale`. By default three periods plus two of the relay's cycles, "
            "and `none` for a manual instrument"},
    {KEY(struct channel_config, hold_last, key_flag),
     .doc = "Serves the last good value, not NaN, while the quality is not good; `no` by default"},
    {0},
};

static const struct channel_config plain_channel = {.description = "",
                                                    .scale = 1,
                                                    .integer_scale = 1,
                                                    .alarm_low = NAN,
                                                    .alarm_high = NAN,
                                                    .warn_low = NAN,
                                                    .warn_high = NAN};

struct numbering {
    uint32_t next_instrument, next_channel;
    bool instruments_full, channels_full;
    struct file_cache files;
    struct name_index broken; /* instruments whose channels are not known */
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

static bool check_alarms(struct diag *diag, const struct channel_config *channel,
                         const struct section *section)
{
    if (channel->alarm_low > channel->alarm_high)
        return diag_error(
            diag,
            section_line(section, section_find(section, "alarm_low") ? "alarm_low" : "alarm_high"),
            "alarm_low (%g) is above alarm_high (%g); swap or correct them", channel->alarm_low,
            channel->alarm_high);
    return !(channel->hysteresis > channel->alarm_high - channel->alarm_low) ||
           diag_error(diag, section_line(section, "hysteresis"),
                      "hysteresis (%g) is wider than the alarm limits, so an alarm would never "
                      "end; lower it",
                      channel->hysteresis);
}

static bool check_limits(struct diag *diag, const struct channel_config *channel,
                         const struct section *section)
{
    if (channel->scale == 0 && section_find(section, "scale"))
        diag_error(diag, section_line(section, "scale"),
                   "scale: 0 would turn every reading into one good constant; use another value");
    return check_alarms(diag, channel, section);
}

static bool claim_channel_numbers(struct loader *loader, struct numbering *numbering,
                                  const struct instrument_config *instrument, uint32_t first)
{
    unsigned line = section_line(instrument->section, "first_channel");
    numbering->next_channel = first + instrument->channel_count;
    if (numbering->next_channel > MAX_CHANNELS) {
        if (!numbering->channels_full)
            diag_error(loader->diag, line,
                       "a gateway has at most %d channels, numbered from 0; share them between "
                       "gateways",
                       MAX_CHANNELS);
        numbering->channels_full = true;
        return false;
    }
    for (uint32_t number = first; number < numbering->next_channel; number++)
        if (loader->config->channels[number])
            return diag_error(loader->diag, line,
                              "channel %s already has the number %u; pin another first_channel",
                              loader->config->channels[number]->name, number);
    return true;
}

static bool claim_instrument_number(struct loader *loader, struct numbering *numbering,
                                    const struct instrument_config *instrument)
{
    unsigned line = section_line(instrument->section, "number");
    if (instrument->number >= MAX_INSTRUMENTS) {
        if (!numbering->instruments_full)
            diag_error(loader->diag, line,
                       "a gateway has at most %d instruments, numbered from 0; share them between "
                       "gateways",
                       MAX_INSTRUMENTS);
        numbering->instruments_full = true;
        return false;
    }
    const struct instrument_config *other = loader->config->instruments[instrument->number];
    return !other ||
           diag_error(loader->diag, line, "instrument %s already has the number %u; pin another",
                      other->name, instrument->number);
}

static void add_channels(struct loader *loader, struct instrument_config *instrument,
                         const struct description *description, const struct channel_config *shared,
                         uint32_t first)
{
    struct config *config = loader->config;
    instrument->channels = arena_alloc(&config->arena, instrument->channel_count, sizeof *shared);
    bool reported = strlen(instrument->name) > MAX_NAME;
    for (uint32_t i = 0; i < instrument->channel_count; i++) {
        const struct channel_plan *plan = &description->channels[i];
        struct channel_config *channel = &instrument->channels[i];
        *channel = plan->main ? *shared : plain_channel;
        channel->max_age = shared->max_age;
        channel->name = arena_printf(&config->arena, "%s.%s", instrument->name, plan->suffix);
        channel->number = first + i;
        channel->unit = channel->unit ? channel->unit : plan->unit;
        channel->alarm_low = isnan(channel->alarm_low) ? plan->alarm_low : channel->alarm_low;
        channel->alarm_high = isnan(channel->alarm_high) ? plan->alarm_high : channel->alarm_high;
        config->channels[channel->number] = channel;
        config->channel_span = MAX(config->channel_span, channel->number + 1);

        reported = reported || !check_alarms(loader->diag, channel, instrument->section);
        bool taken = name_index_add(&config->channel_names, channel->name, channel);
        if ((taken || strlen(channel->name) > MAX_NAME) && !reported)
            reported = !diag_error(
                loader->diag, instrument->section->line,
                taken ? "there would be two channels named %s; rename an instrument, or "
                        "list each element once"
                      : "the channel name %s has more than 63 characters; shorten the "
                        "instrument's name",
                channel->name);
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
    const struct key *tables[6] = {instrument_keys, channel_keys}, **more = tables + 2;
    good &= keys_read(channel_keys, section, shared, arena, loader->diag);
    good &= check_limits(loader->diag, shared, section);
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

static bool read_instrument(struct loader *loader, struct numbering *numbering,
                            struct instrument_config *instrument)
{
    struct config *config = loader->config;
    struct common common = {.number = numbering->next_instrument,
                            .first_channel = numbering->next_channel};
    struct channel_config shared = plain_channel;
    bool good = read_keys(loader, instrument, &common, &shared);
    instrument->number = common.number;
    instrument->period = common.period;
    instrument->driver = config_named_driver(config, instrument->section, "driver", loader->diag);
    numbering->next_instrument = common.number + 1;
    if (!instrument->type || !instrument->driver)
        return false;
    instrument->sequence = section_find(instrument->section, "sequence")
                               ? common.sequence
                               : instrument->driver->sequence;
    instrument->place = instrument->source = (struct place){
        (uint16_t)instrument->driver->number, (uint8_t)(common.socket * 16 + common.branch)};

    struct description description = {.instrument = instrument,
                                      .config = config,
                                      .diag = loader->diag,
                                      .files = &numbering->files};
    size_t errors = loader->diag->errors;
    instrument->type->describe(&description);
    if (!good || loader->diag->errors != errors ||
        !claim_instrument_number(loader, numbering, instrument) ||
        !claim_channel_numbers(loader, numbering, instrument, common.first_channel))
        return false;
    add_channels(loader, instrument, &description, &shared, common.first_channel);
    config->instruments[instrument->number] = instrument;
    config->instrument_span = MAX(config->instrument_span, instrument->number + 1);
    name_index_add(&config->instrument_names, instrument->name, instrument);
    return true;
}

/* Equal if its old readings still hold: the same settings, on the same hardware. */
static uint64_t fingerprint_of(const struct config *config,
                               const struct instrument_config *instrument)
{
    static const char *const no_matter[] = {"number",    "first_channel", "description", "period",
                                            "alarm_low", "alarm_high",    "hysteresis",  "max_age",
                                            "hold_last", "integer_scale", NULL};
    uint64_t hash =
        section_hash(HASH_START ^ instrument->fingerprint, instrument->section, no_matter);
    const struct driver_config *drivers[] = {instrument->driver,
                                             config->drivers[instrument->source.driver]};
    for (size_t i = 0; i < ARRAY_LEN(drivers); i++)
        hash =
            hash_bytes(hash_text(hash, drivers[i]->address), &drivers[i]->base, sizeof(uint32_t));
    return hash;
}

static void add_source(struct config *config, struct instrument_config *instrument)
{
    struct source_config *source = arena_alloc(&config->arena, 1, sizeof *source);
    instrument->fingerprint = fingerprint_of(config, instrument);
    instrument->as_source = source;
    *source = (struct source_config){
        .kind = SOURCE_INSTRUMENT,
        .name = instrument->name,
        .type_name = instrument->type_name,
        .origin = arena_printf(&config->arena, "%s %u/%u", instrument->driver->name,
                               instrument->place.device >> 4, instrument->place.device & 15),
        .index = config->source_count,
        .channels = instrument->channels,
        .channel_count = instrument->channel_count,
        .period = instrument->period,
        .fingerprint = instrument->fingerprint,
        .section = instrument->section,
        .instrument = instrument,
        .driver = instrument->driver};
    config->sources[config->source_count++] = source;
    for (uint32_t i = 0; i < source->channel_count; i++)
        source->channels[i].source = source;
}

static void note_calibrations(struct config *config)
{
    for (uint32_t number = 0; number < config->channel_span; number++) {
        struct channel_config *channel = config->channels[number];
        if (channel)
            channel->calibration = hash_bytes(
                HASH_START, (double[]){channel->scale, channel->offset}, 2 * sizeof(double));
    }
}

static bool belongs_to_broken(const struct numbering *numbering, const char *channel)
{
    char name[MAX_NAME + 1];
    text_format(name, sizeof name, "%s", channel);
    for (char *dot; (dot = strrchr(name, '.'));) {
        *dot = '\0';
        if (name_index_find(&numbering->broken, name))
            return true;
    }
    return false;
}

static void read_channel(struct loader *loader, const struct numbering *numbering,
                         struct section *section)
{
    struct channel_config unknown = plain_channel;
    struct channel_config *channel = name_index_find(&loader->config->channel_names, section->name);
    if (!channel && !belongs_to_broken(numbering, section->name))
        diag_error(loader->diag, section->line,
                   "no instrument gives a channel %.70s; write INSTRUMENT.PART, as `lwgate check` "
                   "lists them",
                   section->name);
    channel = channel ? channel : &unknown;
    keys_read(channel_keys, section, channel, &loader->config->arena, loader->diag);
    keys_refuse_unknown((const struct key *[]){channel_keys, NULL}, section, loader->diag);
    check_limits(loader->diag, channel, section);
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
    if (strcmp(earlier->head, instrument->head) != 0)
        diag_warning(diag, section_line(instrument->section, "socket"),
                     "instrument %s expects an %s here, and %s an %s; correct a socket or branch",
                     earlier->name, earlier->head, instrument->name, instrument->head);
    else if (earlier->has_outputs && instrument->has_outputs &&
             earlier->outputs != instrument->outputs)
        diag_error(diag, section_line(instrument->section, "outputs"),
                   "outputs: instrument %s sets this head's outputs to %u; give both the same",
                   earlier->name, earlier->outputs);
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
        if (!*owner || instrument->has_outputs)
            *owner = instrument;
    }
    arena_free(&scratch);
}

void load_instruments(struct loader *loader)
{
    struct config *config = loader->config;
    struct numbering numbering = {0};
    /* Pages of these that are never written cost no memory. */
    config->instruments = arena_alloc(&config->arena, MAX_INSTRUMENTS, sizeof(void *));
    config->channels = arena_alloc(&config->arena, MAX_CHANNELS, sizeof(void *));
    config->sources = arena_alloc(&config->arena, MAX_CHANNELS, sizeof(void *));
    FOR_SECTIONS (section, loader->sections, "instrument") {
        struct instrument_config *instrument = arena_alloc(&config->arena, 1, sizeof *instrument);
        instrument->name = section->name;
        instrument->section = section;
        if (read_instrument(loader, &numbering, instrument))
            add_source(config, instrument);
        else
            name_index_add(&numbering.broken, instrument->name, instrument);
    }
    FOR_SECTIONS (section, loader->sections, "channel")
        read_channel(loader, &numbering, section);
    name_index_free(&numbering.broken);
    name_index_free(&numbering.files.texts);
    arena_free(&numbering.files.arena);
    note_calibrations(config);
    list_fast_channels(loader);
    check_shared_heads(loader);
}
