#include "adapters/epics/handles.h"

#include <stdlib.h>

#include "proto/bytes.h"

enum {
    /* A server id is its slot's number, and above that how often the slot has been used. No
     * allowance reaches this many slots. */
    SLOTS = 1 << 21,
    ID_MASK = INT32_MAX,
    MAX_SUBSCRIPTIONS = 1024, /* of one handle; a cancel looks through them all */
};

void handles_init(struct handles *handles, struct allowance *allowance, struct timer *wake)
{
    *handles = (struct handles){allowance, .updates.wake = wake};
    TAILQ_INIT(&handles->updates.due);
}

void handles_free(struct handles *handles)
{
    for (uint32_t slot = 0; slot < handles->span; slot++)
        if (handles->slots[slot].pv)
            handle_close(handles, &handles->slots[slot]);
    free(handles->slots);
}

static struct handle *take_slot(struct handles *handles)
{
    if (handles->first_free) {
        struct handle *handle = &handles->slots[handles->first_free - 1];
        handles->first_free = handle->next_free;
        handle->server_id = (handle->server_id + (unsigned)SLOTS) & ID_MASK;
        return handle;
    }
    if (handles->span == handles->capacity) {
        handles->capacity = MAX(2 * handles->capacity, 16);
        handles->slots = xrealloc(handles->slots, handles->capacity, sizeof *handles->slots);
    }
    handles->slots[handles->span].server_id = handles->span & ID_MASK;
    return &handles->slots[handles->span++];
}

struct handle *handle_open(struct handles *handles, const char *name, uint32_t client_id)
{
    if (!allowance_take(handles->allowance, PLACES_FOR_NAME))
        return NULL;
    struct pv *pv = pv_open(handles->allowance->service->pvs, name);
    if (!pv) {
        allowance_give_back(handles->allowance, PLACES_FOR_NAME);
        return NULL;
    }
    struct handle *handle = take_slot(handles);
    *handle = (struct handle){pv, .client_id = client_id, .server_id = handle->server_id};
    handles->count++;
    return handle;
}

static void end_subscription(struct handles *handles, struct subscription **link)
{
    struct subscription *subscription = *link;
    *link = subscription->next;
    subscription_leave(subscription);
    allowance_give_back(handles->allowance, PLACES_FOR_SUBSCRIPTION);
    free(subscription);
}

void handle_close(struct handles *handles, struct handle *handle)
{
    while (handle->subscriptions)
        end_subscription(handles, &handle->subscriptions);
    pv_close(handles->allowance->service->pvs, handle->pv);
    allowance_give_back(handles->allowance, PLACES_FOR_NAME);
    handle->pv = NULL;
    handle->next_free = handles->first_free;
    handles->first_free = handle->server_id % SLOTS + 1;
    handles->count--;
}

struct handle *handle_find(const struct handles *handles, uint32_t server_id)
{
    uint32_t slot = server_id % SLOTS;
    struct handle *handle = slot < handles->span ? &handles->slots[slot] : NULL;
    return handle && handle->pv && handle->server_id == server_id ? handle : NULL;
}

bool handle_subscribe(struct handles *handles, struct handle *handle,
                      const struct ca_message *request)
{
    size_t count = 0;
    for (const struct subscription *each = handle->subscriptions; each; each = each->next)
        count++;
    if (count == MAX_SUBSCRIPTIONS || !allowance_take(handles->allowance, PLACES_FOR_SUBSCRIPTION))
        return false;
    struct subscription *subscription = NEW(struct subscription);
    *subscription = (struct subscription){.queue = &handles->updates,
                                          .mask = (uint8_t)ca_event_mask(request),
                                          .type = request->type,
                                          .count = request->count,
                                          .id = request->p2,
                                          .server_id = handle->server_id,
                                          .next = handle->subscriptions};
    handle->subscriptions = subscription;
    update_queue_add(&handles->updates, subscription);
    return true;
}

bool handle_unsubscribe(struct handles *handles, struct handle *handle, uint32_t id,
                        struct subscription *ended)
{
    struct subscription **link = &handle->subscriptions;
    while (*link && (*link)->id != id)
        link = &(*link)->next;
    if (!*link)
        return false;
    *ended = **link;
    end_subscription(handles, link);
    return true;
}
