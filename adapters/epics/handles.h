/* The names that one client has open, with their subscriptions. EPICS calls an open name a channel,
 * which here means something else. */
#pragma once

#include "adapters/epics/service.h"

struct handle {
    struct pv *pv; /* NULL while its slot is free */
    union {
        struct subscription *subscriptions;
        uint32_t next_free;
    };
    uint32_t client_id;
    unsigned server_id : 31;
    bool writable : 1; /* as the client was last told */
};

struct handles {
    struct allowance *allowance;
    struct update_queue updates;
    struct handle *slots;
    uint32_t span, capacity, count;
    uint32_t first_free; /* a slot's number plus one, like next_free; 0: none */
};

/* `wake` is fired when an update falls due. */
void handles_init(struct handles *handles, struct allowance *allowance, struct timer *wake);
void handles_free(struct handles *handles);

/* NULL if there is no such name, or the allowance is spent. It moves at the next open. */
struct handle *handle_open(struct handles *handles, const char *name, uint32_t client_id);
void handle_close(struct handles *handles, struct handle *handle);

/* NULL for an id that is closed, even if another name has its slot by now. */
struct handle *handle_find(const struct handles *handles, uint32_t server_id);

/* Its first update is due at once. False if there are too many. */
bool handle_subscribe(struct handles *handles, struct handle *handle,
                      const struct ca_message *request);

/* Leaves a copy of the subscription in `ended`. False if there is none with that id. */
bool handle_unsubscribe(struct handles *handles, struct handle *handle, uint32_t id,
                        struct subscription *ended);
