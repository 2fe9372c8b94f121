/* The inside of a libdaqnet handle. */
#pragma once

#include "adapters/shm/lib/system.h"
#include "adapters/shm/lib/view.h"

/* A requester's lock on one mailbox, or on the command word. */
struct daqnet_command_lock {
    struct daqnet_commands *commands; /* NULL: none */
    int fd;
    unsigned mailbox;
    uint32_t run, owner, tag;
};

struct daqnet {
    struct daqnet_view view;
    char path[SEGMENT_PATH_SIZE], command_path[SEGMENT_PATH_SIZE];
    bool new_run_pending, fault_reported; /* by a wait */
    uint32_t seen_seconds, seen_blocks, seen_changes;

    struct name_entry *names; /* a hash table, made by the run's first lookup */
    size_t name_slots;        /* a power of two */

    struct daqnet_command_lock
        lock; /* outlasts an operation only if that asked to keep its driver */
    uint8_t *result;
};

static inline bool view_is_live_at(const struct daqnet_view *view, struct daqnet_coarse_time now)
{
    /* The clock is coarse, so a heartbeat may seem to be a little ahead of it. */
    enum { AHEAD = 2 };
    uint32_t heartbeat = LOAD(view->header->pulse.heartbeat);
    return heartbeat && now.heartbeat - heartbeat + AHEAD < DAQNET_HEARTBEAT_LIFE + AHEAD;
}

static inline bool view_is_live(const struct daqnet_view *view)
{
    return view_is_live_at(view, daqnet_coarse_now());
}

/* DAQNET_OK while the run lives. Otherwise tries to attach again: DAQNET_NEW_RUN or _FAULT. */
int daqnet_follow(struct daqnet *handle);

/* As daqnet_read_block, for the block with this number. */
int daqnet_copy_block(struct daqnet *handle, const struct daqnet_channel *channel, uint32_t number,
                      struct daqnet_block *block);

void daqnet_release_lock(struct daqnet_command_lock *lock);
