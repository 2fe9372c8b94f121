#include "gateway/base/counters.h"

#include <string.h>

#include "gateway/base/text.h"

void counters_add(struct counter_sets *list, struct counter_set *set, const char *group,
                  const char *instance, const struct counter *table, const void *values)
{
    *set = (struct counter_set){.list = list, .group = group, .table = table, .values = values};
    text_format(set->instance, sizeof set->instance, "%s", instance);
    TAILQ_INSERT_TAIL(list, set, entry);
}

void counters_remove(struct counter_set *set)
{
    if (set->list)
        TAILQ_REMOVE(set->list, set, entry);
    set->list = NULL;
}

uint64_t counter_value(const struct counter_set *set, const struct counter *counter)
{
    uint64_t value;
    memcpy(&value, (const char *)set->values + counter->offset, sizeof value);
    return value;
}
