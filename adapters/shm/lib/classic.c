/* The classic calls, on top of one handle. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "adapters/shm/lib/handle.h"

enum { ABSENT_WAIT_MS = 250 };

struct channel_copy {
    struct daqnet_channel channel;
    char *data;
};

/* What the caller has been given of one run. The caller may keep its pointers for ever, so only
 * the bookkeeping is ever freed. */
struct copies {
    struct copies *older;
    uint32_t run, block_offset;
    char **data; /* by definition; NULL until asked for */
    struct channel_copy *channels;
    size_t count, capacity;
    struct slowData *slow;
    char *fast;
    struct dataInfo *list;
};

static struct {
    struct daqnet *handle;
    struct copies *current, *retired;
    bool new_run_pending;
    uint32_t missed;
    uint32_t seconds; /* at the last daqnetDataRdyFast */
} classic;

static void copy_block(char *data, uint32_t rate, int status, const int16_t *samples)
{
    size_t count = rate / DAQNET_BLOCKS_PER_SECOND;
    memcpy(data, &status, sizeof status);
    if (samples)
        memcpy(data + sizeof status, samples, count * sizeof *samples);
    else
        fill_with_no_sample((int16_t *)(data + sizeof status), 0, count);
}

static void invalidate(const struct copies *copies, const struct channel_copy *copy)
{
    if (copy->channel.fast) {
        for (uint32_t half = 0; half < 2; half++)
            copy_block(copy->data + half * copies->block_offset, copy->channel.rate,
                       DAQNET_BLOCK_INVALID, NULL);
    } else {
        ((struct slowData *)copy->data)->status = STALE_STATUS;
        ((struct slowData *)copy->data)->data = NAN;
    }
}

static void retire_copies(void)
{
    struct copies *copies = classic.current;
    if (!copies)
        return;
    for (size_t i = 0; i < copies->count; i++)
        invalidate(copies, &copies->channels[i]);
    free(copies->channels);
    free(copies->data);
    copies->older = classic.retired;
    classic.retired = copies;
    classic.current = NULL;
    classic.new_run_pending = true;
}

static int refresh_block(const struct channel_copy *copy, uint32_t number)
{
    struct daqnet_block block;
    int result = daqnet_copy_block(classic.handle, &copy->channel, number, &block);
    copy_block(copy->data + number % 2 * classic.current->block_offset, copy->channel.rate,
               block.status, block.samples);
    return result;
}

/* Copies block `number`, and the one before it unless that is there already. Returns whether the
 * former was overtaken. */
static bool refresh(const struct channel_copy *copy, uint32_t number, bool has_older_block)
{
    if (copy->channel.fast) {
        if (!has_older_block)
            refresh_block(copy, number - 1);
        return refresh_block(copy, number) == DAQNET_OVERTAKEN;
    }
    struct daqnet_reading reading;
    daqnet_read(classic.handle, &copy->channel, &reading);
    struct slowData *slow = (struct slowData *)copy->data;
    slow->status = reading.status;
    slow->data = reading.value;
    slow->timeNs = reading.time_ns;
    return false;
}

static struct copies *new_copies(const struct daqnet_map *map)
{
    struct copies *copies = calloc(1, sizeof *copies);
    if (!copies)
        return NULL;
    /* Large areas cost memory only where a channel is asked for. */
    *copies = (struct copies){.run = map->run,
                              .block_offset = map->fastBlockOffset,
                              .data = calloc(map->dataCount + 1, sizeof(char *)),
                              .slow = calloc(map->slowDataCount + 1, sizeof(struct slowData)),
                              .fast = calloc(map->fastBlockOffset + 1, 2)};
    if (copies->data && copies->slow && copies->fast)
        return copies;
    free(copies->data);
    free(copies->slow);
    free(copies->fast);
    free(copies);
    return NULL;
}

static bool attach(void)
{
    if (classic.handle)
        return true;
    classic.handle = daqnet_open(NULL);
    if (classic.handle)
        classic.seconds = classic.handle->seen_seconds;
    return classic.handle;
}

static int set_errno(int result)
{
    if (result == DAQNET_FAULT)
        retire_copies();
    errno = result == DAQNET_NOT_FOUND ? ENOENT : result == DAQNET_DAMAGED ? EPROTO : ESRCH;
    return -1;
}

/* The copies of the handle's run, or NULL if memory ran out. */
static struct copies *current_copies(void)
{
    const struct daqnet_map *map = &classic.handle->view.map;
    if (classic.current && classic.current->run != map->run)
        retire_copies();
    if (!classic.current)
        classic.current = new_copies(map);
    return classic.current;
}

/* The channel's copy, filled; or NULL if memory ran out. */
static char *copy_of(struct copies *copies, const struct daqnet_channel *channel)
{
    struct channel_copy copy = {*channel, copies->data[channel->index]};
    if (!copy.data) {
        if (copies->count == copies->capacity) {
            size_t capacity = 2 * copies->capacity + 8;
            struct channel_copy *more = reallocarray(copies->channels, capacity, sizeof *more);
            if (!more)
                return NULL;
            copies->channels = more;
            copies->capacity = capacity;
        }
        if (channel->fast) {
            copy.data = copies->fast + (channel->offset - classic.handle->view.map.fastDataOffset);
        } else {
            copy.data = (char *)&copies->slow[channel->number];
            memcpy(copies->slow[channel->number].engUnits, channel->unit, sizeof channel->unit);
        }
        copies->data[channel->index] = copy.data;
        copies->channels[copies->count++] = copy;
        refresh(&copy, classic.handle->seen_blocks, false);
    } else if (!channel->fast) {
        refresh(&copy, 0, false);
    }
    return copy.data;
}

static int describe(const struct daqnet_channel *channel, struct dataInfo *info)
{
    static const struct dataInfo slow = {
        .dcuID = DAQNET_UNIT, .type = "Float", .dataBlock = "Slow"};
    static const struct dataInfo fast = {
        .dcuID = DAQNET_UNIT, .type = "Short", .dataBlock = "Fast"};
    struct copies *copies = current_copies();
    char *data = copies ? copy_of(copies, channel) : NULL;
    if (!data)
        return -1;
    *info = channel->fast ? fast : slow;
    info->chNum = (int)channel->number;
    memcpy(info->chName, channel->short_name, sizeof info->chName);
    info->rate = (int)channel->rate;
    info->dataPtr = data;
    return 0;
}

int daqnetChannelFind(const char *name, struct dataInfo *info)
{
    if (!name || !info) {
        errno = EINVAL;
        return -1;
    }
    if (!attach())
        return -1;
    struct daqnet_channel channel;
    int result = daqnet_find(classic.handle, name, &channel);
    return result == DAQNET_OK ? describe(&channel, info) : set_errno(result);
}

static int fill_list(struct dataInfo *list, uint32_t count, uint32_t run)
{
    for (uint32_t i = 0; i < count; i++) {
        struct daqnet_channel channel;
        int result = daqnet_channel_at(classic.handle, i, &channel);
        if (result != DAQNET_OK || channel.run != run)
            return set_errno(result);
        if (describe(&channel, &list[i]) != 0)
            return -1;
    }
    return 0;
}

int daqnetChannelList(struct dataInfo **list, int *count)
{
    if (!list || !count) {
        errno = EINVAL;
        return -1;
    }
    *list = NULL;
    *count = 0;
    if (!attach())
        return -1;
    if (daqnet_follow(classic.handle) == DAQNET_FAULT)
        return set_errno(DAQNET_FAULT);
    uint32_t channels = classic.handle->view.map.dataCount;
    struct copies *copies = current_copies();
    if (copies && !copies->list)
        copies->list = calloc(channels + 1, sizeof *copies->list);
    if (!copies || !copies->list || fill_list(copies->list, channels, copies->run) != 0)
        return -1;
    *list = copies->list;
    *count = (int)channels;
    return 0;
}

/* Turns the result of a wait into 0, -1 or -2, and brings the copies up to date. A gateway that
 * was only frozen comes back as a new run too, since its copies have been given up. */
static int finish_wait(int result, bool has_older_block)
{
    if (result == DAQNET_FAULT) {
        retire_copies();
        classic.new_run_pending = true;
        return -1;
    }
    if (result == DAQNET_NEW_RUN || classic.new_run_pending) {
        retire_copies();
        classic.new_run_pending = false;
        return -2;
    }
    bool overtaken = false;
    uint32_t number = classic.handle->seen_blocks;
    for (size_t i = 0; classic.current && i < classic.current->count; i++)
        overtaken |= refresh(&classic.current->channels[i], number, has_older_block);
    classic.missed += overtaken;
    return 0;
}

static int wait_for_gateway(void)
{
    if (attach())
        return DAQNET_OK;
    daqnet_sleep(ABSENT_WAIT_MS);
    return DAQNET_FAULT;
}

int daqnetDataRdyFast(int *slowDataRdy)
{
    if (slowDataRdy)
        *slowDataRdy = 0;
    classic.missed = 0;
    int result = wait_for_gateway() == DAQNET_OK ? DAQNET_TIMEOUT : DAQNET_FAULT;
    while (result == DAQNET_TIMEOUT)
        result = daqnet_wait_block(classic.handle, -1, &classic.missed);
    result = finish_wait(result, classic.missed == 0);
    if (result == -1)
        return result;
    uint32_t seconds = LOAD(classic.handle->view.header->pulse.seconds);
    if (slowDataRdy && result == 0)
        *slowDataRdy = seconds != classic.seconds;
    classic.seconds = seconds;
    /* The handle may have moved to a new run during the refresh. */
    if (result == 0 && classic.handle->new_run_pending)
        return finish_wait(daqnet_wait_block(classic.handle, 0, NULL), false);
    uint32_t offset = classic.handle->seen_blocks % 2 * classic.handle->view.map.fastBlockOffset;
    return result == 0 ? (int)offset : result;
}

int daqnetDataRdySlow(void)
{
    int result = wait_for_gateway();
    if (result == DAQNET_OK) {
        struct daqnet *handle = classic.handle;
        handle->seen_seconds = LOAD(handle->view.header->pulse.seconds);
        while ((result = daqnet_wait_second(handle, -1)) == DAQNET_TIMEOUT)
            continue;
        if (result == DAQNET_OK)
            handle->seen_blocks = LOAD(handle->view.header->pulse.blocks);
    }
    return finish_wait(result, false);
}

int daqnetBlocksMissed(void)
{
    return classic.missed > INT32_MAX ? INT32_MAX : (int)classic.missed;
}
