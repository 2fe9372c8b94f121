/* Attaching to a segment, finding channels, reading them, and waiting for new data. */
#include "adapters/shm/lib/handle.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdlib.h>
#include <unistd.h>

struct name_entry {
    uint32_t hash; /* 0: the slot is free */
    uint32_t index;
};

const char *daqnet_result_text(int result)
{
    static const char *const texts[] = {
        [-DAQNET_OK] = "done",
        [-DAQNET_FAULT] = "the gateway is not running",
        [-DAQNET_NEW_RUN] = "the gateway has begun a new run",
        [-DAQNET_TIMEOUT] = "timed out",
        [-DAQNET_OVERTAKEN] = "the block was overwritten before it was read",
        [-DAQNET_NOT_FOUND] = "no such channel",
        [-DAQNET_DAMAGED] = "the segment is damaged",
        [-DAQNET_DENIED] = "no permission to write the command segment",
        [-DAQNET_BUSY] = "every mailbox is taken",
    };
    return result <= DAQNET_OK && result >= DAQNET_BUSY ? texts[-result] : "unknown result";
}

/* Returns 0 or an errno value. */
static int view_file(int fd, struct daqnet_view *view)
{
    if (!daqnet_is_locked(fd, 0))
        return ESRCH;
    off_t size = lseek(fd, 0, SEEK_END);
    if (size == 0)
        return ESRCH; /* a gateway has locked the name, and is still starting */
    if (size < 0 || size > INT32_MAX)
        return EPROTO;
    void *base = daqnet_map(fd, (size_t)size, false);
    if (!base)
        return ENOMEM;
    int error = !daqnet_view_init(view, base, (size_t)size) ? EPROTO
                : view_is_live(view)                        ? 0
                                                            : ESRCH;
    if (error)
        daqnet_unmap(base, (size_t)size);
    return error;
}

static void detach(struct daqnet *handle)
{
    daqnet_unmap((void *)handle->view.header, handle->view.size);
    free(handle->names);
    handle->names = NULL;
}

/* Returns 0, or an errno value and leaves the handle as it was. */
static int attach(struct daqnet *handle)
{
    int fd = daqnet_segment_open(handle->path, O_RDONLY);
    if (fd < 0)
        return errno;
    struct daqnet_view view;
    int error = view_file(fd, &view);
    close(fd);
    if (error)
        return error;
    if (view.map.run != handle->view.map.run) {
        handle->seen_seconds = LOAD(view.header->pulse.seconds);
        handle->seen_blocks = LOAD(view.header->pulse.blocks);
        handle->seen_changes = LOAD(view.header->pulse.changes);
    }
    detach(handle);
    handle->view = view;
    return 0;
}

struct daqnet *daqnet_open(const char *name)
{
    struct daqnet *handle = calloc(1, sizeof *handle);
    if (!handle)
        return NULL;
    name = daqnet_segment_name(name);
    int error = EINVAL;
    if (daqnet_segment_path(name, "", handle->path) &&
        daqnet_segment_path(name, COMMAND_SUFFIX, handle->command_path))
        error = attach(handle);
    if (error == ESRCH)
        error = attach(handle); /* the first may have met a run just as it was replaced */
    if (!error)
        return handle;
    free(handle);
    errno = error;
    return NULL;
}

void daqnet_close(struct daqnet *handle)
{
    if (!handle)
        return;
    daqnet_release_lock(&handle->lock);
    detach(handle);
    free(handle->result);
    free(handle);
}

int daqnet_follow(struct daqnet *handle)
{
    if (view_is_live(&handle->view))
        return DAQNET_OK;
    uint32_t run = handle->view.map.run;
    if (attach(handle) != 0)
        return DAQNET_FAULT;
    if (handle->view.map.run == run)
        return DAQNET_OK;
    handle->new_run_pending = true;
    return DAQNET_NEW_RUN;
}

int daqnet_channel_at(struct daqnet *handle, uint32_t index, struct daqnet_channel *channel)
{
    int result = daqnet_follow(handle);
    /* A listing may begin in a new run, but must not cross into one. */
    if (result == DAQNET_FAULT || (result == DAQNET_NEW_RUN && index > 0))
        return result;
    return daqnet_view_channel(&handle->view, index, channel);
}

/* FNV-1a, but never 0. */
static uint32_t hash_of(const char *name)
{
    uint32_t hash = 0x811C9DC5;
    for (; *name; name++)
        hash = (hash ^ (uint8_t)*name) * 0x01000193;
    return hash ? hash : 1;
}

static void add_name(struct name_entry *names, size_t slots, const char *name, uint32_t index)
{
    uint32_t hash = hash_of(name);
    size_t slot = hash & (slots - 1);
    while (names[slot].hash)
        slot = (slot + 1) & (slots - 1);
    names[slot] = (struct name_entry){hash, index};
}

static int index_names(struct daqnet *handle)
{
    uint32_t channels = handle->view.map.dataCount;
    /* A channel has at most two names, so a third of the slots stays free. */
    size_t slots = 1;
    while (slots < 3 * (size_t)channels)
        slots *= 2;
    struct name_entry *names = calloc(slots, sizeof *names);
    if (!names)
        return DAQNET_FAULT;
    for (uint32_t i = 0; i < channels; i++) {
        struct daqnet_channel channel;
        if (daqnet_view_channel(&handle->view, i, &channel) != DAQNET_OK) {
            free(names);
            return DAQNET_DAMAGED;
        }
        add_name(names, slots, channel.name, i);
        if (strcmp(channel.name, channel.short_name) != 0)
            add_name(names, slots, channel.short_name, i);
    }
    handle->names = names;
    handle->name_slots = slots;
    return DAQNET_OK;
}

int daqnet_find(struct daqnet *handle, const char *name, struct daqnet_channel *channel)
{
    if (daqnet_follow(handle) == DAQNET_FAULT)
        return DAQNET_FAULT;
    int result = handle->names ? DAQNET_OK : index_names(handle);
    if (result != DAQNET_OK)
        return result;
    uint32_t hash = hash_of(name);
    size_t mask = handle->name_slots - 1;
    for (size_t slot = hash & mask; handle->names[slot].hash; slot = (slot + 1) & mask) {
        struct daqnet_channel found;
        if (handle->names[slot].hash != hash)
            continue;
        result = daqnet_view_channel(&handle->view, handle->names[slot].index, &found);
        if (result != DAQNET_OK)
            return result;
        if (strcmp(found.name, name) == 0 || strcmp(found.short_name, name) == 0) {
            *channel = found;
            return DAQNET_OK;
        }
    }
    return DAQNET_NOT_FOUND;
}

/* The final result of a copy, allowing for a run that ended before or during it. A write lasts
 * nanoseconds, so this first spins, and sleeps only for a writer that has lost its processor. */
static int check_copy(struct daqnet *handle, const struct daqnet_channel *channel, int result,
                      unsigned attempt)
{
    enum { SPINS = 2000, SLEEPS = 2000 };
    bool was_live = view_is_live(&handle->view);
    if (!was_live && daqnet_follow(handle) == DAQNET_FAULT)
        return DAQNET_FAULT;
    if (channel->run != handle->view.map.run)
        return DAQNET_NEW_RUN;
    if (was_live && result != VIEW_BEING_WRITTEN)
        return result;
    if (attempt > SPINS)
        daqnet_sleep(1);
    return attempt < SPINS + SLEEPS ? VIEW_BEING_WRITTEN : DAQNET_DAMAGED;
}

static int copy_reading(const struct daqnet *handle, const struct daqnet_channel *channel,
                        struct daqnet_coarse_time now, struct daqnet_reading *reading)
{
    return channel->fast ? DAQNET_NOT_FOUND
                         : view_reading(&handle->view, channel->number, now.ms, reading);
}

static __attribute__((noinline, cold)) int read_with_retries(struct daqnet *handle,
                                                             const struct daqnet_channel *channel,
                                                             struct daqnet_reading *reading)
{
    int result = VIEW_BEING_WRITTEN;
    for (unsigned attempt = 0; result == VIEW_BEING_WRITTEN; attempt++)
        result = check_copy(handle, channel,
                            copy_reading(handle, channel, daqnet_coarse_now(), reading), attempt);
    if (result != DAQNET_OK)
        *reading = (struct daqnet_reading){.status = STALE_STATUS, .value = NAN};
    return result;
}

int daqnet_read(struct daqnet *handle, const struct daqnet_channel *channel,
                struct daqnet_reading *reading)
{
    struct daqnet_coarse_time now = daqnet_coarse_now();
    if (view_is_live_at(&handle->view, now) && channel->run == handle->view.map.run &&
        copy_reading(handle, channel, now, reading) == DAQNET_OK)
        return DAQNET_OK;
    return read_with_retries(handle, channel, reading);
}

int daqnet_copy_block(struct daqnet *handle, const struct daqnet_channel *channel, uint32_t number,
                      struct daqnet_block *block)
{
    int result = VIEW_BEING_WRITTEN;
    for (unsigned attempt = 0; result == VIEW_BEING_WRITTEN; attempt++) {
        result = daqnet_view_block(&handle->view, channel, number, block);
        result = check_copy(handle, channel, result, attempt);
    }
    if (result != DAQNET_OK) {
        *block = (struct daqnet_block){.status = DAQNET_BLOCK_INVALID};
        fill_with_no_sample(block->samples, 0, DAQNET_MAX_SAMPLES);
    }
    return result;
}

int daqnet_read_block(struct daqnet *handle, const struct daqnet_channel *channel,
                      struct daqnet_block *block)
{
    return daqnet_copy_block(handle, channel, handle->seen_blocks, block);
}

int daqnet_read_state(struct daqnet *handle, struct daqnet_state *state)
{
    int result = daqnet_follow(handle);
    if (result != DAQNET_FAULT)
        result = daqnet_view_state(&handle->view, state);
    if (result != DAQNET_OK)
        *state = (struct daqnet_state){0};
    return result;
}

/* The three waits. Each sleeps on one counter of the segment's pulse. */

enum {
    HEARTBEAT_CHECK_MS = 200, /* between checks of the heartbeat */
    RETRY_MS = 25,            /* between attempts to attach */
    FAULT_WAIT_MS = 1000      /* so that a caller's loop does not spin while the gateway is away */
};

static int await_gateway(struct daqnet *handle, int64_t deadline)
{
    deadline = daqnet_now_ms() + time_left(deadline, handle->fault_reported ? FAULT_WAIT_MS : 0);
    for (int64_t left; (left = time_left(deadline, RETRY_MS)) > 0 && daqnet_sleep(left);)
        if (daqnet_follow(handle) != DAQNET_FAULT)
            return DAQNET_OK;
    handle->fault_reported = true;
    return DAQNET_FAULT;
}

/* Waits until the counter at `offset` in the pulse differs from `seen`, and gives its value. */
static int await_counter(struct daqnet *handle, size_t offset, uint32_t seen, int timeout_ms,
                         uint32_t *value)
{
    int64_t deadline = deadline_after(timeout_ms);
    for (;;) {
        const struct daqnet_header *header = handle->view.header;
        const uint32_t *counter = (const uint32_t *)((const char *)&header->pulse + offset);
        /* Read the counter before checking the heartbeat, since the end of a run changes it too. */
        *value = LOAD(*counter);
        if (!view_is_live(&handle->view)) {
            if (daqnet_follow(handle) == DAQNET_FAULT &&
                await_gateway(handle, deadline) != DAQNET_OK)
                return DAQNET_FAULT;
            continue;
        }
        handle->fault_reported = false;
        if (handle->new_run_pending) {
            handle->new_run_pending = false;
            return DAQNET_NEW_RUN;
        }
        if (*value != seen)
            return DAQNET_OK;
        int64_t left = time_left(deadline, HEARTBEAT_CHECK_MS);
        if (left <= 0 || !daqnet_futex_wait(counter, seen, left))
            return DAQNET_TIMEOUT;
    }
}

static int await_latest(struct daqnet *handle, size_t offset, uint32_t *seen, int timeout_ms)
{
    uint32_t latest;
    int result = await_counter(handle, offset, *seen, timeout_ms, &latest);
    if (result == DAQNET_OK)
        *seen = latest;
    return result;
}

int daqnet_wait_second(struct daqnet *handle, int timeout_ms)
{
    return await_latest(handle, offsetof(struct daqnet_pulse, seconds), &handle->seen_seconds,
                        timeout_ms);
}

int daqnet_wait_change(struct daqnet *handle, int timeout_ms)
{
    return await_latest(handle, offsetof(struct daqnet_pulse, changes), &handle->seen_changes,
                        timeout_ms);
}

int daqnet_wait_block(struct daqnet *handle, int timeout_ms, uint32_t *missed)
{
    uint32_t latest, skipped = 0;
    int result = await_counter(handle, offsetof(struct daqnet_pulse, blocks), handle->seen_blocks,
                               timeout_ms, &latest);
    if (result == DAQNET_OK) {
        /* The latest two are there to be read. A reader further behind starts afresh. */
        uint32_t behind = latest - handle->seen_blocks;
        skipped = behind > 2 ? behind - 1 : 0;
        handle->seen_blocks += skipped + 1;
    }
    if (missed)
        *missed = skipped;
    return result;
}
