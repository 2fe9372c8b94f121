#include "proto/ca_record.h"

#include <ctype.h>
#include <math.h>
#include <string.h>

#include "proto/names.h"

bool ca_is_plain_name(const char *name)
{
    const char *end = name;
    while (isalnum((unsigned char)*end) || *end == '_' || *end == '-' || *end == '.')
        end++;
    return !*end && end - name <= CA_STEM_LENGTH;
}

void ca_record_stem(const char *name, char out[CA_STEM_LENGTH + 1])
{
    (ca_is_plain_name(name) ? name_shorten : name_with_hash)(name, CA_STEM_LENGTH, out);
    for (char *c = out; *c; c++)
        if (!isalnum((unsigned char)*c) && *c != '-')
            *c = *c == '.' ? ':' : '_';
}

static bool has_warning(const struct ca_levels *levels)
{
    return !isnan(levels->warn_low) || !isnan(levels->warn_high);
}

void ca_set_alarm_limits(double limits[CA_LIMIT_COUNT], const struct ca_levels *levels)
{
    bool two_levels = has_warning(levels);
    limits[CA_HIHI] = two_levels ? levels->alarm_high : NAN;
    limits[CA_HIGH] = two_levels ? levels->warn_high : levels->alarm_high;
    limits[CA_LOW] = two_levels ? levels->warn_low : levels->alarm_low;
    limits[CA_LOLO] = two_levels ? levels->alarm_low : NAN;
}

enum ca_severity ca_limit_severity(enum ca_limit limit, const struct ca_levels *levels)
{
    double limits[CA_LIMIT_COUNT];
    ca_set_alarm_limits(limits, levels);
    if (isnan(limits[limit]))
        return CA_NO_ALARM;
    return has_warning(levels) && (limit == CA_HIGH || limit == CA_LOW) ? CA_MINOR : CA_MAJOR;
}

struct ca_alarm ca_quality_alarm(enum quality quality)
{
    static const enum ca_condition conditions[QUALITY_COUNT] = {
        [QUALITY_UNUSED] = CA_CONDITION_UDF,     [QUALITY_WAITING] = CA_CONDITION_UDF,
        [QUALITY_STALE] = CA_CONDITION_TIMEOUT,  [QUALITY_LINK_DOWN] = CA_CONDITION_COMM,
        [QUALITY_NO_DEVICE] = CA_CONDITION_READ, [QUALITY_OUT_OF_RANGE] = CA_CONDITION_HWLIMIT,
        [QUALITY_NO_SIGNAL] = CA_CONDITION_READ, [QUALITY_STOPPED] = CA_CONDITION_DISABLE};
    return (struct ca_alarm){conditions[quality],
                             quality == QUALITY_GOOD ? CA_NO_ALARM : CA_INVALID};
}

struct ca_alarm ca_channel_alarm(uint8_t status, const struct ca_levels *levels)
{
    bool two_levels = has_warning(levels);
    switch (status_alarm(status)) {
    case ALARM_HIGH:
        return (struct ca_alarm){two_levels ? CA_CONDITION_HIHI : CA_CONDITION_HIGH, CA_MAJOR};
    case ALARM_LOW:
        return (struct ca_alarm){two_levels ? CA_CONDITION_LOLO : CA_CONDITION_LOW, CA_MAJOR};
    case ALARM_WARN_HIGH:
        return (struct ca_alarm){CA_CONDITION_HIGH, CA_MINOR};
    case ALARM_WARN_LOW:
        return (struct ca_alarm){CA_CONDITION_LOW, CA_MINOR};
    default:
        return ca_quality_alarm(status_quality(status));
    }
}

enum ca_severity ca_driver_severity(enum driver_state state)
{
    static const enum ca_severity severities[] = {[DRIVER_NONE] = CA_INVALID,
                                                  [DRIVER_UP] = CA_NO_ALARM,
                                                  [DRIVER_DOWN] = CA_MAJOR,
                                                  [DRIVER_BUSY] = CA_MINOR};
    return severities[state];
}
