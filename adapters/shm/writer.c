#include "adapters/shm/writer.h"

#include <math.h>
#include <stdlib.h>

#include "adapters/shm/lib/system.h"
#include "adapters/shm/shm.h"
#include "gateway/config/instrument.h"
#include "gateway/config/rehearsal.h"
#include "proto/bytes.h"
#include "proto/names.h"

enum { VERIFIED_AT_ONCE = 512, CACHE_LINE = 64 };

static_assert((int)DAQNET_STOPPED == QUALITY_STOPPED && (int)DAQNET_STALE == QUALITY_STALE, "");
static_assert((int)DAQNET_MAX_SAMPLES == FAST_MAX_SAMPLES && (int)DAQNET_DRIVERS == MAX_DRIVERS,
              "");
static_assert(sizeof((struct daqnet_definition *)0)->name > MAX_NAME, "names must fit");
static_assert(sizeof((struct daqnet_slow_record *)0)->engUnits > MAX_UNIT, "units must fit");

struct shm_writer {
    const struct config *config;
    struct daqnet_header *shared;
    struct daqnet_header own; /* what `shared` should hold */
    uint32_t sequence;
    uint32_t next_to_verify;
    uint32_t fast_offsets[]; /* of each channel's record in the first block */
};

#define PUT(writer, field, value) STORE((writer)->shared->field, (writer)->own.field = (value))

static void *writer_at(const struct shm_writer *writer, size_t offset)
{
    return (char *)writer->shared + offset;
}

static uint32_t slow_offset(const struct shm_writer *writer, uint32_t number)
{
    return writer->own.map.slowDataOffset + number * (uint32_t)sizeof(struct daqnet_slow_record);
}

struct shm_writer *writer_new(const struct config *config, uint32_t run)
{
    struct shm_writer *writer = xcalloc(1, sizeof *writer + config->fast_count * sizeof(uint32_t));
    writer->config = config;
    struct daqnet_map *map = &writer->own.map;
    *map = (struct daqnet_map){.magic = DAQNET_MAGIC,
                               .version = DAQNET_VERSION,
                               .run = run,
                               .dataInfoOffset = sizeof writer->own,
                               .dataCount = config->fast_count,
                               .fastBlockCount = 2,
                               .slowDataCount = config->channel_span,
                               .map_checksum = config->map_checksum,
                               .rehearsal = rehearsal_folder() != NULL};
    for (uint32_t number = 0; number < config->channel_span; number++)
        map->dataCount += config->channels[number] != NULL;
    map->slowDataOffset =
        map->dataInfoOffset + map->dataCount * (uint32_t)sizeof(struct daqnet_definition);
    map->fastDataOffset = slow_offset(writer, map->slowDataCount);
    for (uint32_t i = 0; i < config->fast_count; i++) {
        writer->fast_offsets[i] = map->fastDataOffset + map->fastBlockOffset;
        uint32_t size =
            (uint32_t)sizeof(struct daqnet_fast_record) + sample_bytes(config->fast[i]->fast_rate);
        map->fastBlockOffset += (size + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    }
    map->size = map->fastDataOffset + 2 * map->fastBlockOffset;
    map->check = CHECK_OF(map, run, offsetof(struct daqnet_header, map));
    return writer;
}

void writer_free(struct shm_writer *writer)
{
    free(writer);
}

size_t writer_size(const struct shm_writer *writer)
{
    return writer->own.map.size;
}

static void begin_write(uint32_t *sequence)
{
    __atomic_store_n(sequence, DAQNET_WRITING, __ATOMIC_RELAXED);
    __atomic_thread_fence(__ATOMIC_RELEASE);
}

/* All records share one sequence counter, so we never read one back from the segment. */
static uint32_t next_sequence(struct shm_writer *writer)
{
    return writer->sequence += 2;
}

static uint32_t expiry_word(const struct channel *channel)
{
    /* The word wraps, so a time far ahead would come to look like one that has passed. */
    if (channel->expires == NEVER || channel->expires - clock_now() > INT32_MAX / 2 * MILLISECOND)
        return 0;
    uint32_t when = (uint32_t)(channel->expires / MILLISECOND) & ~(uint32_t)DAQNET_HOLD_LAST;
    return (when ? when : 2) | (channel->config->hold_last ? DAQNET_HOLD_LAST : 0);
}

void writer_put_reading(struct shm_writer *writer, uint32_t number, const struct channel *channel)
{
    if (number >= writer->own.map.slowDataCount)
        return;
    uint32_t offset = slow_offset(writer, number);
    struct daqnet_slow_record *record = writer_at(writer, offset);
    /* A reading has the layout of the record's changing part, and ends where its check is. */
    struct daqnet_reading reading = {.status = channel->status,
                                     .value = (float)channel->value,
                                     .time_ns = channel->unix_time,
                                     .readings = channel->readings};
    reading.reserved = CHECK_OF(&reading, writer->own.map.run, offset);
    uint32_t expiry = expiry_word(channel);
    begin_write(&record->sequence);
    record->expiry = expiry;
    memcpy((char *)record + SLOW_CHECKED_START, &reading, sizeof reading);
    STORE(record->sequence, next_sequence(writer));
}

/* `burst` is NULL for a block that was not measured. */
static void put_burst(struct shm_writer *writer, uint32_t index, uint32_t block, int64_t slot,
                      const struct fast_block *burst)
{
    uint32_t rate = writer->config->fast[index]->fast_rate, room = rate / BLOCKS_PER_SECOND;
    struct daqnet_fast_record record = {
        .sequence = DAQNET_WRITING, .slot = slot, .block = block, .status = DAQNET_BLOCK_INVALID};
    int16_t samples[FAST_MAX_SAMPLES];
    if (burst && burst->count) {
        record.start_ns = burst->unix_start;
        record.period_ns = burst->period;
        record.count = MIN(burst->count, room);
        record.status = (burst->over_range ? DAQNET_BLOCK_OVER_RANGE : 0) |
                        (record.count < room ? DAQNET_BLOCK_SHORT : 0);
        memcpy(samples, burst->samples, record.count * sizeof *samples);
    }
    fill_with_no_sample(samples, record.count, sample_bytes(rate) / sizeof *samples);
    uint32_t offset = writer->fast_offsets[index] + block % 2 * writer->own.map.fastBlockOffset;
    record.check = fast_check(&record, samples, rate, writer->own.map.run, offset);

    struct daqnet_fast_record *shared = writer_at(writer, offset);
    begin_write(&shared->sequence);
    *shared = record;
    memcpy(shared + 1, samples, sample_bytes(rate));
    STORE(shared->sequence, next_sequence(writer));
}

/* A channel's definition without its check word, and the unit that the check word covers. */
struct description {
    struct daqnet_definition definition;
    char units[32];
};

static void describe_source(struct daqnet_definition *definition, const char *name,
                            const struct source_config *source)
{
    definition->dcuID = DAQNET_UNIT;
    definition->instrument = source->number;
    definition->driver = source->driver ? source->driver->number : UINT32_MAX;
    name_shorten(name, SHORT_NAME_LIMIT, definition->chName);
    memcpy(definition->name, name, strnlen(name, MAX_NAME));
}

/* All zeros for a number that has no channel. */
static struct description describe_slow(const struct shm_writer *writer, uint32_t number)
{
    const struct channel_config *channel = writer->config->channels[number];
    if (!channel)
        return (struct description){0};
    struct description slow = {.definition = {.chNum = number,
                                              .type = "Float",
                                              .dataBlock = "Slow",
                                              .rate = 1,
                                              .dataOffset = slow_offset(writer, number)}};
    memcpy(slow.units, channel->unit, strnlen(channel->unit, MAX_UNIT));
    describe_source(&slow.definition, channel->name, channel->source);
    return slow;
}

static struct description describe_fast(const struct shm_writer *writer, uint32_t fast_index)
{
    const struct instrument_config *instrument = writer->config->fast[fast_index];
    struct description fast = {
        .definition = {.chNum = fast_index,
                       .type = "Short",
                       .dataBlock = "Fast",
                       .rate = instrument->fast_rate,
                       .dataOffset = writer->fast_offsets[fast_index] + FAST_STATUS_OFFSET}};
    describe_source(&fast.definition, instrument->name, instrument->as_source);
    return fast;
}

static void define(struct shm_writer *writer, uint32_t index, struct description description)
{
    struct daqnet_definition *definition = &description.definition;
    size_t offset = writer->own.map.dataInfoOffset + index * sizeof *definition;
    definition->check =
        definition_check(definition, description.units, writer->own.map.run, offset);
    memcpy(writer_at(writer, offset), definition, sizeof *definition);
}

static void define_slow(struct shm_writer *writer, uint32_t index, uint32_t number)
{
    struct description slow = describe_slow(writer, number);
    memcpy(writer_at(writer, slow.definition.dataOffset), slow.units, sizeof slow.units);
    define(writer, index, slow);
}

static void define_fast(struct shm_writer *writer, uint32_t index, uint32_t fast_index)
{
    define(writer, index, describe_fast(writer, fast_index));
    put_burst(writer, fast_index, 0, 0, NULL);
    put_burst(writer, fast_index, UINT32_MAX, 0, NULL);
}

static bool descriptions_equal(struct description a, struct description b)
{
    return memcmp(&a, &b, sizeof a) == 0;
}

bool writer_fits(const struct shm_writer *writer, const struct config *config)
{
    struct shm_writer *other = writer_new(config, writer->own.map.run);
    bool same = memcmp(&other->own.map, &writer->own.map, sizeof writer->own.map) == 0 &&
                config->fast_count == writer->config->fast_count;
    for (uint32_t number = 0; same && number < config->channel_span; number++)
        same = descriptions_equal(describe_slow(writer, number), describe_slow(other, number));
    for (uint32_t i = 0; same && i < config->fast_count; i++)
        same = descriptions_equal(describe_fast(writer, i), describe_fast(other, i));
    writer_free(other);
    return same;
}

void writer_adopt(struct shm_writer *writer, const struct config *config)
{
    writer->config = config;
}

void writer_begin(struct shm_writer *writer, void *base)
{
    static const struct channel unused = {.value = NAN, .expires = NEVER, .status = STATUS_UNUSED};
    struct daqnet_ipc starting = {.status = DAQNET_STATUS_STARTING, .run = writer->own.map.run};
    writer->own.ipc[DAQNET_CONTROLLER] = writer->own.ipc[DAQNET_UNIT] = starting;
    writer->own.ipc[DAQNET_CONTROLLER].type = DAQNET_TYPE_CONTROLLER;
    writer->own.ipc[DAQNET_UNIT].type = DAQNET_TYPE_UNIT;
    writer->shared = base;
    *writer->shared = writer->own;

    const struct config *config = writer->config;
    uint32_t index = 0;
    for (uint32_t number = 0; number < config->channel_span; number++) {
        writer_put_reading(writer, number, &unused);
        if (config->channels[number])
            define_slow(writer, index++, number);
    }
    for (uint32_t i = 0; i < config->fast_count; i++)
        define_fast(writer, index++, i);
}

#define COUNT_AND_WAKE(writer, counter, steps)                          \
    (PUT(writer, pulse.counter, (writer)->own.pulse.counter + (steps)), \
     daqnet_futex_wake(&(writer)->shared->pulse.counter))

void writer_announce_change(struct shm_writer *writer)
{
    COUNT_AND_WAKE(writer, changes, 1);
}

void writer_announce_second(struct shm_writer *writer)
{
    COUNT_AND_WAKE(writer, seconds, 1);
}

void writer_put_block(struct shm_writer *writer, int64_t slot, uint32_t skipped,
                      const struct fast_block *bursts)
{
    uint32_t block = writer->own.pulse.blocks + skipped + 1;
    for (uint32_t i = 0; i < writer->config->fast_count; i++)
        put_burst(writer, i, block, slot, bursts[i].slot == slot ? &bursts[i] : NULL);
    for (int i = DAQNET_CONTROLLER; i <= DAQNET_UNIT; i++) {
        begin_write(&writer->shared->ipc[i].sequence);
        writer->shared->ipc[i].timeSec = writer->own.ipc[i].timeSec = slot / BLOCKS_PER_SECOND;
        PUT(writer, ipc[i].timeNsec,
            (uint32_t)(slot % BLOCKS_PER_SECOND * SECOND / BLOCKS_PER_SECOND));
        PUT(writer, ipc[i].cycle, block % DAQNET_CYCLES);
        PUT(writer, ipc[i].sequence, next_sequence(writer));
    }
    COUNT_AND_WAKE(writer, blocks, skipped + 1);
    writer_announce_change(writer);
}

void writer_put_driver(struct shm_writer *writer, uint32_t number, enum driver_state state)
{
    PUT(writer, drivers[number], state);
}

static void put_state(struct shm_writer *writer, int slot, uint32_t command, uint32_t status,
                      uint32_t error)
{
    PUT(writer, ipc[slot].command, command);
    PUT(writer, ipc[slot].ack, command);
    PUT(writer, ipc[slot].errMsg, error);
    PUT(writer, ipc[slot].status, error ? status & ~(uint32_t)DAQNET_STATUS_OK_BIT : status);
}

void writer_put_heartbeat(struct shm_writer *writer, uint16_t health)
{
    bool running = health & HEALTH_RUNNING;
    uint32_t command = running ? DAQNET_COMMAND_RUN : 0;
    put_state(writer, DAQNET_CONTROLLER, command, DAQNET_STATUS_OPERATING, 0);
    put_state(writer, DAQNET_UNIT, command,
              running ? DAQNET_STATUS_OPERATING : DAQNET_STATUS_STOPPED,
              health & HEALTH_LINK_DOWN ? DAQNET_ERROR_LINK_DOWN : 0);
    PUT(writer, pulse.health, health);
    PUT(writer, pulse.heartbeat, daqnet_coarse_now().heartbeat);
}

void writer_announce_reconfiguration(struct shm_writer *writer)
{
    for (int i = DAQNET_CONTROLLER; i <= DAQNET_UNIT; i++)
        put_state(writer, i, writer->own.ipc[i].command | DAQNET_COMMAND_NEW_CONFIGURATION,
                  DAQNET_STATUS_RECONFIGURING, 0);
}

void writer_end(struct shm_writer *writer, uint32_t error)
{
    if (error) {
        put_state(writer, DAQNET_CONTROLLER, 0, 0, error);
        put_state(writer, DAQNET_UNIT, 0, 0, error);
    } else {
        PUT(writer, ipc[DAQNET_UNIT].status, DAQNET_STATUS_READY_FOR_NEW);
    }
    PUT(writer, pulse.health, 0);
    PUT(writer, pulse.heartbeat, 0);
    COUNT_AND_WAKE(writer, blocks, 1);
    writer_announce_second(writer);
    writer_announce_change(writer);
}

/* Reads a channel as a reader would. */
static bool channel_is_intact(const struct daqnet_view *view, uint32_t index)
{
    struct daqnet_channel channel;
    if (daqnet_view_channel(view, index, &channel) != DAQNET_OK)
        return false;
    struct daqnet_reading reading;
    if (!channel.fast)
        return view_reading(view, channel.number, 0, &reading) == DAQNET_OK;
    for (uint32_t half = 0; half < 2; half++) {
        struct daqnet_block block;
        int result = daqnet_view_block(view, &channel, half, &block);
        if (result != DAQNET_OK && result != DAQNET_OVERTAKEN)
            return false;
    }
    return true;
}

bool writer_verify(struct shm_writer *writer)
{
    if (memcmp(writer->shared, &writer->own, sizeof writer->own) != 0)
        return false;
    struct daqnet_view view = {writer->shared, writer->own.map.size, writer->own.map};
    for (uint32_t i = 0; i < MIN(view.map.dataCount, VERIFIED_AT_ONCE); i++) {
        if (!channel_is_intact(&view, writer->next_to_verify))
            return false;
        writer->next_to_verify = (writer->next_to_verify + 1) % view.map.dataCount;
    }
    return true;
}
