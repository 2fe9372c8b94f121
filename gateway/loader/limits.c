/* A channel's alarm limits, and the keys that tell buses how to show it. */
#include <math.h>
#include <string.h>

#include "gateway/loader/loader.h"
#include "proto/bytes.h"

const struct key limit_keys[] = {
    {KEY(struct channel_limits, alarm_low, key_real), .doc = "A value below this is in alarm"},
    {KEY(struct channel_limits, alarm_high, key_real), .doc = "A value above this is in alarm"},
    {KEY(struct channel_limits, warn_low, key_real),
     .doc = "A value below this is a warning, which is milder"},
    {KEY(struct channel_limits, warn_high, key_real), .doc = "A value above this is a warning"},
    {KEY(struct channel_limits, hysteresis, key_real), .min = 0, .max = 1e30,
     .doc = "How far the value must come back to end an alarm or a warning; 0 by default"},
    {KEY(struct channel_limits, alarm_delay, key_duration), .max = 86400,
     .doc = "An alarm or a warning begins only once the readings have been beyond its limit for "
            "this long; 0 by default"},
    {KEY(struct channel_limits, deadband, key_real), .min = 0, .max = 1e30,
     .doc = "Buses that push changes leave out a value that is within this of the last one pushed. "
            "A change of status is always pushed; 0 by default"},
    {KEY(struct channel_limits, precision, key_integer), .max = 17,
     .doc = "The digits after the point that EPICS screens show; 3 by default"},
    {KEY(struct channel_limits, display_low, key_real),
     .doc = "The bottom of the scale on EPICS screens. By default a little below `alarm_low`, if "
            "both alarm limits are set"},
    {KEY(struct channel_limits, display_high, key_real), .doc = "The top of that scale"},
    {KEY(struct channel_limits, integer_scale, key_real), .min = 1e-12, .max = 1e12,
     .doc = "Multiplies the value for a Modbus section that serves integers; 1 by default"},
    {0},
};

const struct channel_limits no_limits = {.alarm_low = NAN,
                                         .alarm_high = NAN,
                                         .warn_low = NAN,
                                         .warn_high = NAN,
                                         .display_low = NAN,
                                         .display_high = NAN,
                                         .integer_scale = 1,
                                         .precision = 3};

struct limit {
    const char *key;
    double value;
};

static bool refuse_order(struct diag *diag, const struct section *section, struct limit low,
                         struct limit high)
{
    /* A pattern's line does not show which of its many channels has the other limit. */
    bool names = strcmp(section->kind, "channel") == 0 &&
                 !(section_find(section, low.key) && section_find(section, high.key));
    return diag_error(diag,
                      section_line(section, section_find(section, low.key) ? low.key : high.key),
                      "%s (%g) is above %s (%g)%s%s; swap or correct them", low.key, low.value,
                      high.key, high.value, names ? " for " : "", names ? section->name : "");
}

/* Comparisons with a limit of NaN are false. */
static bool check_order(struct diag *diag, const struct channel_limits *given,
                        const struct section *section)
{
    const struct limit limits[] = {{"alarm_low", given->alarm_low},
                                   {"warn_low", given->warn_low},
                                   {"warn_high", given->warn_high},
                                   {"alarm_high", given->alarm_high}};
    for (size_t low = 0; low < ARRAY_LEN(limits); low++)
        for (size_t high = low + 1; high < ARRAY_LEN(limits); high++)
            if (limits[low].value > limits[high].value)
                return refuse_order(diag, section, limits[low], limits[high]);
    double width =
        fmin(given->warn_high, given->alarm_high) - fmax(given->warn_low, given->alarm_low);
    return !(given->hysteresis > width) ||
           diag_error(diag, section_line(section, "hysteresis"),
                      "hysteresis (%g) is wider than the alarm limits, so an alarm would never "
                      "end; lower it",
                      given->hysteresis);
}

static bool check_display(struct diag *diag, const struct channel_limits *given,
                          const struct section *section)
{
    const char *key = section_find(section, "display_low") ? "display_low" : "display_high";
    return !section_find(section, key) || given->display_low < given->display_high ||
           diag_error(diag, section_line(section, key),
                      "%s: a scale needs both ends; set display_low below display_high", key);
}

/* A large site repeats the same few limits, so a channel shares those of the one before it. */
static const struct channel_limits *keep(struct loader *loader, const struct channel_limits *limits)
{
    if (channel_limits_equal(limits, &no_limits))
        return &no_limits;
    if (!loader->last_limits || !channel_limits_equal(limits, loader->last_limits)) {
        loader->last_limits = arena_alloc(&loader->config->arena, 1, sizeof *limits);
        *loader->last_limits = *limits;
    }
    return loader->last_limits;
}

bool read_limits(struct loader *loader, struct section *section,
                 const struct channel_limits **limits)
{
    struct channel_limits read = **limits;
    bool good = keys_read(limit_keys, section, &read, &loader->config->arena, loader->diag) &&
                check_display(loader->diag, &read, section);
    *limits = keep(loader, &read);
    return check_order(loader->diag, &read, section) && good;
}

bool add_usual_alarms(struct loader *loader, const struct section *section,
                      const struct channel_plan *plan, const struct channel_limits **limits)
{
    struct channel_limits added = **limits;
    if (isnan(plan->alarm_low) && isnan(plan->alarm_high) && !plan->precision)
        return true;
    added.precision = plan->precision ? plan->precision : added.precision;
    added.alarm_low = isnan(added.alarm_low) ? plan->alarm_low : added.alarm_low;
    added.alarm_high = isnan(added.alarm_high) ? plan->alarm_high : added.alarm_high;
    *limits = keep(loader, &added);
    return check_order(loader->diag, &added, section);
}
