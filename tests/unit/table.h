/* A channel table on a simulated clock, with no engine: the tests are its sources. */
#pragma once

#include "gateway/channels/feed.h"
#include "tests/unit/site.h"

struct table_bench {
    struct loop *loop;
    struct config *config;
    struct channel_table *table;
};

static inline struct table_bench table_open(const char *text)
{
    struct table_bench bench = {.loop = loop_new_simulated(), .config = good_config(text)};
    bench.table = channels_new(bench.loop, bench.config, &(struct channel_table_options){0});
    return bench;
}

static inline void table_reload(struct table_bench *bench, const char *text)
{
    config_release(bench->config);
    bench->config = good_config(text);
    channels_hold_feeds(bench->table);
    channels_reconfigure(bench->table, bench->config);
    channels_release_feeds(bench->table);
}

static inline void table_close(struct table_bench *bench)
{
    channels_free(bench->table);
    config_release(bench->config);
    loop_free(bench->loop);
}

static inline const struct source_config *table_source(struct table_bench *bench, const char *name)
{
    return config_find_instrument(bench->config, name)->as_source;
}

/* Two good readings of the instrument, measured `age` ago. */
static inline void table_publish(struct table_bench *bench, const char *name, double first,
                                 double second, nanos age)
{
    const struct reading readings[] = {{first, QUALITY_GOOD}, {second, QUALITY_GOOD}};
    channels_publish(bench->table, table_source(bench, name), readings, clock_now() - age);
}

/* As an adapter would be served it. */
static inline const struct channel *table_read(struct table_bench *bench, const char *name)
{
    channels_expire(bench->table, clock_now());
    return channels_get(bench->table, config_find_channel(bench->config, name)->number);
}
