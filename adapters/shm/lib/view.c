#include "adapters/shm/lib/view.h"

#define IS_TERMINATED(text) ((text)[sizeof(text) - 1] == '\0')

static bool area_fits(const struct daqnet_view *view, uint32_t offset, uint32_t count,
                      size_t item_size)
{
    return offset % 8 == 0 && offset + (uint64_t)count * item_size <= view->size;
}

bool daqnet_view_init(struct daqnet_view *view, const void *bytes, size_t size)
{
    if (size < sizeof *view->header)
        return false;
    const struct daqnet_header *header = bytes;
    *view = (struct daqnet_view){.header = header, .size = size, .map = header->map};
    const struct daqnet_map *map = &view->map;
    return map->magic == DAQNET_MAGIC && map->version == DAQNET_VERSION && map->size == size &&
           map->check == CHECK_OF(map, map->run, offsetof(struct daqnet_header, map)) &&
           area_fits(view, map->dataInfoOffset, map->dataCount, sizeof(struct daqnet_definition)) &&
           area_fits(view, map->slowDataOffset, map->slowDataCount,
                     sizeof(struct daqnet_slow_record)) &&
           area_fits(view, map->fastDataOffset, 2, map->fastBlockOffset) &&
           map->fastBlockOffset % 8 == 0;
}

static bool fast_channel_fits(const struct daqnet_view *view, const struct daqnet_channel *channel)
{
    uint32_t start = channel->offset - FAST_STATUS_OFFSET - view->map.fastDataOffset;
    uint64_t end =
        (uint64_t)start + sizeof(struct daqnet_fast_record) + sample_bytes(channel->rate);
    return channel->rate <= DAQNET_MAX_SAMPLES * DAQNET_BLOCKS_PER_SECOND && start % 8 == 0 &&
           end <= view->map.fastBlockOffset;
}

/* Fills in the unit. False if the channel's data lies outside its area. */
static bool find_data(const struct daqnet_view *view, struct daqnet_channel *channel)
{
    if (channel->fast)
        return fast_channel_fits(view, channel);
    if (channel->number >= view->map.slowDataCount ||
        channel->offset !=
            view->map.slowDataOffset + channel->number * sizeof(struct daqnet_slow_record))
        return false;
    memcpy(channel->unit, view_at(view, channel->offset), sizeof channel->unit);
    return true;
}

int daqnet_view_channel(const struct daqnet_view *view, uint32_t index,
                        struct daqnet_channel *channel)
{
    if (index >= view->map.dataCount)
        return DAQNET_NOT_FOUND;
    struct daqnet_definition definition;
    size_t offset = view->map.dataInfoOffset + index * sizeof definition;
    memcpy(&definition, view_at(view, offset), sizeof definition);
    struct daqnet_channel found = {.fast = definition.dataBlock[0] == 'F',
                                   .rate = definition.rate,
                                   .number = definition.chNum,
                                   .instrument = definition.instrument,
                                   .driver = definition.driver,
                                   .run = view->map.run,
                                   .index = index,
                                   .offset = definition.dataOffset};
    memcpy(found.name, definition.name, sizeof found.name);
    memcpy(found.short_name, definition.chName, sizeof found.short_name);
    if (!find_data(view, &found) || !IS_TERMINATED(found.name) ||
        !IS_TERMINATED(found.short_name) || !IS_TERMINATED(found.unit) ||
        definition.check != definition_check(&definition, found.unit, found.run, offset))
        return DAQNET_DAMAGED;
    if (found.fast)
        memcpy(found.unit, "counts", sizeof "counts");
    *channel = found;
    return DAQNET_OK;
}

int daqnet_view_block(const struct daqnet_view *view, const struct daqnet_channel *channel,
                      uint32_t block, struct daqnet_block *out)
{
    if (!channel->fast || !fast_channel_fits(view, channel))
        return DAQNET_NOT_FOUND;
    size_t offset = channel->offset - FAST_STATUS_OFFSET + block % 2 * view->map.fastBlockOffset;
    const struct daqnet_fast_record *shared = view_at(view, offset);
    uint32_t before = LOAD(shared->sequence);
    struct daqnet_fast_record record = *shared;
    memcpy(out->samples, shared + 1, sample_bytes(channel->rate));
    if (!sequence_held(&shared->sequence, before))
        return VIEW_BEING_WRITTEN;
    if (record.check != fast_check(&record, out->samples, channel->rate, view->map.run, offset) ||
        record.count > channel->rate / DAQNET_BLOCKS_PER_SECOND)
        return DAQNET_DAMAGED;
    out->status = record.status;
    out->count = record.count;
    out->slot = record.slot;
    out->start_ns = record.start_ns;
    out->period_ns = record.period_ns;
    return record.block == block ? DAQNET_OK : DAQNET_OVERTAKEN;
}

int daqnet_view_state(const struct daqnet_view *view, struct daqnet_state *state)
{
    enum { LAST_DRIVER_STATE = 3 };
    const struct daqnet_header *header = view->header;
    *state = (struct daqnet_state){.run = view->map.run,
                                   .cycle = LOAD(header->ipc[DAQNET_UNIT].cycle),
                                   .controller_status = LOAD(header->ipc[DAQNET_CONTROLLER].status),
                                   .unit_status = LOAD(header->ipc[DAQNET_UNIT].status),
                                   .health = LOAD(header->pulse.health),
                                   .map_checksum = view->map.map_checksum};
    for (size_t i = 0; i < DAQNET_DRIVERS; i++) {
        uint32_t driver = LOAD(header->drivers[i]);
        if (driver > LAST_DRIVER_STATE)
            return DAQNET_DAMAGED;
        state->drivers[i] = (uint8_t)driver;
    }
    return DAQNET_OK;
}
