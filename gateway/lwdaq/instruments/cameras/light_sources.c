#include "gateway/lwdaq/instruments/cameras/light_sources.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>

#include "gateway/analysis/defects.h"
#include "gateway/lwdaq/instruments/cameras/sensor.h"
#include "proto/bytes.h"
#include "proto/heads.h"

#define SOURCE_WAKING (10 * MICROSECOND)
#define MIN_FACTOR 0.001
#define MAX_FACTOR 1000.0
enum { SOURCES_PER_LETTER = 16, LAST_SOURCE = MULTISOURCE_SOURCES - 1 };

const char *const source_type_names[] = {"head",  "led",    "multisource", "TC255",   "KAF0400",
                                         "TC237", "ICX424", "ICX424Q",     "KAF0261", NULL};

/* Returns what follows a number or a name, or NULL. */
static const char *scan_element(const char *text, uint32_t *element)
{
    int letter = toupper((unsigned char)*text) - 'A';
    bool named = letter >= 0 && letter < SOURCES_PER_LETTER;
    text += named || *text == '+';
    if (!isdigit((unsigned char)*text))
        return NULL;
    char *end;
    unsigned long number = strtoul(text, &end, !named && tolower(text[1]) == 'x' ? 16 : 10);
    if (number > (named ? SOURCES_PER_LETTER - 1 : LAST_SOURCE))
        return NULL;
    *element = (uint32_t)number + (named ? (uint32_t)letter * SOURCES_PER_LETTER : 0);
    return end;
}

static bool parse_source(const struct key_input *input, void *field)
{
    struct light_source *source = field;
    const char *rest = scan_element(input->text, &source->element);
    source->factor = 1;
    if (rest && *rest == '*')
        rest = scan_real(rest + 1, &source->factor);
    if (!rest || *rest)
        return key_refuse(input,
                          "'%.40s' is not a source; write a number up to 255 or a name from A0 to "
                          "P15, alone or with a factor on its flash, as in 4*2.5",
                          input->text);
    return (source->factor >= MIN_FACTOR && source->factor <= MAX_FACTOR) ||
           key_refuse(input, "the factor of '%.40s' is out of range; use %g to %g", input->text,
                      MIN_FACTOR, MAX_FACTOR);
}

static bool parse_sources(const struct key_input *input, void *field)
{
    struct light_source_list *list = field;
    list->items = key_parse_list(input, sizeof *list->items, parse_source, &list->count);
    return list->items;
}

const struct key_type key_light_sources = {sizeof(struct light_source_list), "sources",
                                           parse_sources};

static void place_source(struct instrument_description *description,
                         const struct light_source_settings *settings)
{
    struct instrument_config *instrument = description->instrument;
    const struct driver_config *driver = config_named_driver(
        description->config, instrument->section, "source_driver", description->diag);
    if (driver)
        instrument->light_source.driver = (uint16_t)driver->number;
    if (settings->socket)
        instrument->light_source.device = (uint8_t)(settings->socket * 16 + settings->branch);
    else if (instrument->light_source.driver != instrument->place.driver)
        describe_error(description, "source_driver", "source_socket is missing; add it");
    else if (section_find(instrument->section, "source_branch"))
        describe_error(description, "source_branch", "source_socket is missing; add it");
}

static void check_element(struct instrument_description *description, enum device_type type,
                          uint32_t element)
{
    if (type == TYPE_MULTISOURCE)
        return;
    uint32_t count = type == TYPE_LED ? LED_SOURCES : camera_sources(sensor_of_type(type));
    if (element < 1 || element > count)
        describe_error(description, "source_elements",
                       "this source_type has no source %u; use 1 to %u", element, count);
}

void declare_flashed_head(struct instrument_description *description, struct device_location place)
{
    description->config->drivers[place.driver]->flashed_heads[place.device >> 4] |=
        (uint16_t)(1u << (place.device & 15));
}

bool is_flashed_head(const struct instrument_config *instrument)
{
    uint8_t device = instrument->place.device;
    return instrument->driver->flashed_heads[device >> 4] >> (device & 15) & 1;
}

void light_sources_describe(struct instrument_description *description,
                            struct light_source_settings *settings, const struct sensor *camera)
{
    const enum device_type plain[] = {camera->type, TYPE_LED, TYPE_MULTISOURCE};
    settings->device = settings->type < ARRAY_LEN(plain)
                           ? plain[settings->type]
                           : sensors[settings->type - ARRAY_LEN(plain)].type;
    place_source(description, settings);
    declare_flashed_head(description, description->instrument->place);
    declare_flashed_head(description, description->instrument->light_source);
    for (size_t i = 0; i < settings->elements.count; i++) {
        check_element(description, settings->device, settings->elements.items[i].element);
        declare_selection(description, settings->elements.items[i].element);
    }
}

void light_sources_flash(struct step *step, const struct light_source_settings *settings,
                         const struct flash_request *flashing)
{
    struct job_list *jobs = &step->jobs;
    bool own_head = same_location(step->light_source.place, step->device.place);
    bool makers = step->config->sequence == SEQUENCE_MAKERS;
    jobs_select(jobs, step->light_source, settings->device);
    if (!own_head || makers) {
        jobs_wake(jobs);
        jobs_timed(jobs, JOB_DELAY, makers ? flashing->makers_waking : SOURCE_WAKING);
    }
    for (size_t i = 0; i < flashing->lit.count; i++) {
        const struct light_source *source = &flashing->lit.items[i];
        nanos time = llround((double)flashing->time * source->factor);
        jobs_element(jobs, source->element);
        if (settings->device == TYPE_MULTISOURCE)
            jobs_write(jobs, REG_COMMAND, 2, source->element << 8 | WORD_WAKE | settings->power);
        jobs_timed(jobs, flashing->job, MIN(time, flashing->max_time));
    }
    if (!own_head && !makers)
        jobs_sleep(jobs);
}

#define FIRST_ADJUSTED_FLASH (10 * MICROSECOND)
#define FLASH_IN_THE_DARK (10 * MILLISECOND)
#define AFTER_SATURATION 0.25
#define AFTER_DARKNESS 10
#define SAFE_FILLING 0.85 /* of the counts between the background and a full pixel */
enum { MAX_RETAKES = 15, COVERED_COLUMN = 10, MIN_FIELD_CONTRAST = 10, MIN_AIMED_CONTRAST = 20 };

enum { LONGER_FLASH_EVERY = 8, LONGEST_FLASH_EVERY = 32 }; /* dark pictures */

void flash_describe(struct instrument_description *description, struct flash_settings *settings)
{
    if (settings->aim.count != 2 || settings->aim.items[0] >= settings->aim.items[1])
        describe_error(description, "aim_peak",
                       "this is no range; write the lowest peak and the highest, as in 100 180");
    if (settings->adjust && settings->first < TICK_NS)
        settings->first = MIN(settings->max_time, FIRST_ADJUSTED_FLASH);
    if (settings->adjust && settings->first > settings->max_time)
        describe_error(description, "flash",
                       "it is longer than flash_max; shorten it, or raise flash_max");
}

void declare_flashes(struct instrument_description *description,
                     const struct flash_settings *settings, size_t count)
{
    description->instrument->flash = settings;
    description->instrument->flash_count = (uint8_t)count;
    description->instrument->has_flash_channel = settings->channel;
    if (!settings->channel)
        return;
    struct channel_plan *plan = declare_channel(description, "s", "flash");
    plan->main = false;
    plan->precision = 7; /* a tick is 125 ns */
}

/* The flash says something about the light only if the picture could be used. */
void flash_report(struct step *step)
{
    const struct instrument_config *config = step->config;
    const struct flash_state *states = step->state;
    if (!config->has_flash_channel)
        return;
    struct reading *reading = &step->readings[config->channel_count - 1];
    nanos longest = 0;
    for (size_t i = 0; i < config->flash_count; i++)
        longest = MAX(longest, flash_time(config->flash, &states[i]));
    *reading =
        (struct reading){to_seconds(longest), step->cause ? QUALITY_NO_SIGNAL : QUALITY_GOOD};
    step->causes[config->channel_count - 1] = step->cause;
}

nanos flash_time(const struct flash_settings *settings, const struct flash_state *state)
{
    return state->ticks ? (nanos)state->ticks * TICK_NS : settings->first;
}

struct picture_lighting lighting_of_spots(const struct image *image,
                                          const struct image_levels *levels)
{
    double contrast = levels->peak - levels->median;
    return (struct picture_lighting){.peak = levels->raw_peak,
                                     .saturation = image->traits.saturation,
                                     .contrast = contrast,
                                     .seen = contrast >= levels_min_contrast(levels),
                                     .saturated =
                                         levels->raw_peak >= image->traits.saturation ||
                                         spot_has_bloomed(image_raw(image), &image->bounds,
                                                          levels->raw_peak, levels->raw_median)};
}

/* The first columns of every sensor are covered. */
static double black_of(const struct image *image)
{
    double sum = 0;
    for (size_t row = image->bounds.top; row <= image->bounds.bottom; row++)
        sum += image_row(image, row)[COVERED_COLUMN];
    return sum / (image->bounds.bottom - image->bounds.top + 1);
}

static struct picture_lighting lighting_of_field(const struct image *image,
                                                 const struct findings *findings)
{
    struct image_levels levels = image_levels(image);
    double contrast = levels.peak - fmin(black_of(image), levels.minimum);
    return (struct picture_lighting){.peak = levels.raw_peak,
                                     .saturation = image->traits.saturation,
                                     .contrast = contrast,
                                     .seen = contrast >= MIN_FIELD_CONTRAST || !findings->cause,
                                     .saturated = findings->overexposed ||
                                                  levels.raw_peak >= image->traits.saturation};
}

bool flash_may_adjust(const struct flash_settings *settings, const struct step *step)
{
    return settings->adjust && step->number <= MAX_RETAKES;
}

/* In counts above the background. */
struct peak_range {
    double lowest, highest;
};

/* As configured, unless the background is too bright for that, or the sensor full too soon. */
static struct peak_range aim_of(const struct flash_settings *settings, uint8_t full,
                                double background)
{
    struct peak_range aim = {settings->aim.items[0] - background,
                             settings->aim.items[1] - background};
    if (aim.highest < MIN_AIMED_CONTRAST)
        aim = (struct peak_range){1.5 * MIN_AIMED_CONTRAST, 2.5 * MIN_AIMED_CONTRAST};
    double safe = SAFE_FILLING * (full - background);
    if (full && safe < aim.highest && safe >= MIN_AIMED_CONTRAST)
        aim = (struct peak_range){fmin(aim.lowest, safe / 2), safe};
    aim.lowest = fmax(aim.lowest, aim.highest / 4);
    return aim;
}

static void set_flash(const struct flash_settings *settings, struct flash_state *state, double time)
{
    long ticks = lround(fmin(time, (double)settings->max_time) / TICK_NS);
    state->ticks = (uint32_t)MAX(ticks, 1);
}

/* With no light even at the longest flash, a camera takes one picture a turn, with a flash that is
 * short beside its transfer. That shows a light that is back as it was. Longer flashes now and then
 * show one that has come back much dimmer. */
static void wait_for_light(const struct flash_settings *settings, struct flash_state *state)
{
    nanos good = state->good_ticks ? (nanos)state->good_ticks * TICK_NS : settings->first;
    nanos flash = MAX(good, FLASH_IN_THE_DARK);
    state->dark_pictures = (uint8_t)(state->dark_pictures % LONGEST_FLASH_EVERY + 1);
    if (state->dark_pictures == LONGEST_FLASH_EVERY)
        flash = settings->max_time;
    else if (state->dark_pictures % LONGER_FLASH_EVERY == 0)
        flash *= AFTER_DARKNESS;
    set_flash(settings, state, (double)flash);
}

/* Returns whether the flash has changed. */
static bool steer_flash(const struct flash_settings *settings, struct flash_state *state,
                        struct picture_lighting lighting)
{
    if (lighting.saturated)
        state->full = MIN(lighting.peak, lighting.saturation);
    struct peak_range aim = aim_of(settings, state->full, lighting.peak - lighting.contrast);
    double factor = lighting.saturated ? AFTER_SATURATION : AFTER_DARKNESS;
    if (lighting.seen && !lighting.saturated) {
        if (lighting.contrast >= aim.lowest && lighting.contrast <= aim.highest)
            return false;
        factor = (aim.lowest + aim.highest) / 2 / lighting.contrast;
    }
    nanos flash = flash_time(settings, state);
    set_flash(settings, state, (double)flash * factor);
    return llabs(flash_time(settings, state) - flash) > TICK_NS / 2;
}

bool flash_adjust(const struct flash_settings *settings, struct flash_state *state,
                  struct picture_lighting lighting)
{
    bool was_dark = state->dark_pictures, is_dark = !lighting.seen && !lighting.saturated;
    if (is_dark) {
        if (!was_dark && steer_flash(settings, state, lighting))
            return true;
        wait_for_light(settings, state);
        return false;
    }
    state->dark_pictures = 0;
    if (was_dark && lighting.saturated && state->good_ticks && state->good_ticks < state->ticks) {
        state->ticks = state->good_ticks;
        return true;
    }
    if (steer_flash(settings, state, lighting))
        return true;
    state->good_ticks = (uint32_t)((flash_time(settings, state) + TICK_NS / 2) / TICK_NS);
    return false;
}

bool flash_accept_field(const struct flash_settings *settings, struct flash_state *state,
                        struct step *step, struct image *image)
{
    struct findings findings = {0};
    step->config->type->analyse(step->settings, image, &findings);
    if (!flash_may_adjust(settings, step) ||
        !flash_adjust(settings, state, lighting_of_field(image, &findings))) {
        sensor_report(step, image, &findings);
        return true;
    }
    marks_free(&findings.marks);
    image_release(image);
    step->first_used = step->number;
    return false;
}
