/* A data segment with planted channels and no engine, for tests, the fuzzer and the benchmark.
 * Slow channels 0 and 2 exist, and the fast channels `wave` (16384 Hz) and `odd` (48 Hz). */
#pragma once

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "adapters/shm/segment_file.h"
#include "adapters/shm/writer.h"
#include "gateway/config/instrument.h"

#define LONG_NAME "20MABNDA000123_20MABNDB000456_on_the_far_wall.1.peak"

static inline const struct config *planted_config(void)
{
    static const struct driver_config driver = {.name = "bench", .number = 3};
    static struct instrument_config wave, odd;
    static const struct source_config sources[] = {{.instrument = &wave, .driver = &driver},
                                                   {.instrument = &odd, .driver = &driver}};
    wave = (struct instrument_config){
        .name = "wave", .number = 1, .as_source = sources, .fast_rate = 16384};
    odd = (struct instrument_config){
        .name = "odd", .number = 2, .as_source = sources + 1, .fast_rate = 48, .fast_index = 1};
    static struct channel_config first = {.name = "rtd.1", .unit = "degC", .source = sources},
                                 last = {
                                     .name = LONG_NAME, .unit = "", .number = 2, .source = sources};
    static struct channel_config *channels[] = {&first, NULL, &last};
    static struct instrument_config *fast[] = {&wave, &odd};
    static const struct config config = {
        .channels = channels, .channel_span = 3, .fast = fast, .fast_count = 2};
    return &config;
}

/* Every field follows from `serial`, so that a mixture of two shows. */
static inline void plant_reading(struct shm_writer *writer, uint32_t serial)
{
    struct channel channel = {.value = serial % 1000003,
                              .unix_time = (nanos)serial << 31 | serial >> 1,
                              .expires = NEVER,
                              .readings = serial,
                              .status = (uint8_t)(serial % 3 << 4 | QUALITY_GOOD)};
    writer_put_reading(writer, 0, &channel);
}

static inline bool reading_is_planted(const struct daqnet_reading *reading)
{
    uint32_t serial = reading->readings;
    return reading->value == (float)(serial % 1000003) &&
           reading->time_ns == ((nanos)serial << 31 | serial >> 1) &&
           reading->status == (int32_t)(serial % 3 << 4 | QUALITY_GOOD);
}

static inline void plant_block(struct shm_writer *writer, int64_t slot)
{
    struct fast_block bursts[2] = {
        {.slot = slot, .unix_start = slot * 7, .period = 61000, .count = FAST_MAX_SAMPLES},
        {.slot = slot, .unix_start = slot * 7, .period = 20833000, .count = 2, .over_range = true}};
    for (int i = 0; i < FAST_MAX_SAMPLES; i++)
        bursts[0].samples[i] = bursts[1].samples[i] = (int16_t)((slot + i) & 0x7FFF);
    writer_put_block(writer, slot, 0, bursts);
}

static inline bool block_is_planted(const struct daqnet_block *block)
{
    bool planted = block->start_ns == block->slot * 7 && block->count == FAST_MAX_SAMPLES;
    for (int i = 0; i < FAST_MAX_SAMPLES; i++)
        planted &= block->samples[i] == ((block->slot + i) & 0x7FFF);
    return planted;
}

struct planted_segment {
    char name[64];
    struct segment_file file;
    struct shm_writer *writer;
};

/* Under a name of its own in shared memory. */
static inline void planted_open_with(struct planted_segment *segment, const struct config *config,
                                     uint32_t run)
{
    snprintf(segment->name, sizeof segment->name, "/lwgate-test-planted-%d", getpid());
    segment_file_init(&segment->file, segment->name, "", 0600, (struct shm_group){0});
    segment->writer = writer_new(config, run);
    void *base = segment_file_create(&segment->file, writer_size(segment->writer));
    struct mapped_file placeholder;
    if (!base || !segment_file_publish(&segment->file, &placeholder)) {
        fprintf(stderr, "%s\n", segment->file.cause);
        abort();
    }
    mapped_file_close(&placeholder);
    writer_begin(segment->writer, base);
    plant_reading(segment->writer, 1);
    writer_put_heartbeat(segment->writer, HEALTH_RUNNING);
}

static inline void planted_open(struct planted_segment *segment, uint32_t run)
{
    planted_open_with(segment, planted_config(), run);
}

static inline void planted_close(struct planted_segment *segment)
{
    writer_end(segment->writer, DAQNET_ERROR_ENDED);
    writer_free(segment->writer);
    segment_file_close(&segment->file);
}
