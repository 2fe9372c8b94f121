/* Named counters. A module keeps a struct of uint64_t, describes it in a table and registers it.
 * The metrics are printed from the loop's list of these. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "gateway/base/queue.h"

struct counter {
    const char *name; /* NULL ends a table */
    size_t offset;
    const char *help;
};

#define COUNTER(owner, field, text)                                      \
    {                                                                    \
        .name = #field, .offset = offsetof(owner, field), .help = (text) \
    }

/* For a field whose own name is not the counter's. */
#define COUNTER_NAMED(label, owner, field, text)                          \
    {                                                                     \
        .name = (label), .offset = offsetof(owner, field), .help = (text) \
    }

struct counter_set {
    TAILQ_ENTRY(counter_set) entry;
    struct counter_sets *list;
    const char *group; /* such as "modbus"; the sets of one group share one table */
    char instance[80]; /* tells them apart */
    const struct counter *table;
    const void *values;
};

TAILQ_HEAD(counter_sets, counter_set);

/* The caller owns `set`. It, `group`, `table` and `values` must live until removed. */
void counters_add(struct counter_sets *list, struct counter_set *set, const char *group,
                  const char *instance, const struct counter *table, const void *values);

/* Does nothing to a zeroed set. */
void counters_remove(struct counter_set *set);

uint64_t counter_value(const struct counter_set *set, const struct counter *counter);
