/* The three waits. Each sleeps on one counter of the segment's pulse. */
#include "adapters/shm/lib/handle.h"

enum {
    LOOK_MS = 200,       /* between looks at the heartbeat */
    RETRY_MS = 25,       /* between attempts to attach */
    FAULT_WAIT_MS = 1000 /* so that a caller's loop does not spin while the gateway is away */
};

static int await_return(struct daqnet *handle, int64_t deadline)
{
    deadline = daqnet_now_ms() + time_left(deadline, handle->fault_told ? FAULT_WAIT_MS : 0);
    for (int64_t left; (left = time_left(deadline, RETRY_MS)) > 0 && daqnet_sleep(left);)
        if (daqnet_follow(handle) != DAQNET_FAULT)
            return DAQNET_OK;
    handle->fault_told = true;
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
                await_return(handle, deadline) != DAQNET_OK)
                return DAQNET_FAULT;
            continue;
        }
        handle->fault_told = false;
        if (handle->new_run_untold) {
            handle->new_run_untold = false;
            return DAQNET_NEW_RUN;
        }
        if (*value != seen)
            return DAQNET_OK;
        int64_t left = time_left(deadline, LOOK_MS);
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
