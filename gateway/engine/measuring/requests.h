/* Who has asked an instrument or a cycle to measure. A request is served by a measurement that
 * begins after it, so there are two audiences: one for the next, and one for that under way. */
#pragma once

#include "gateway/engine/services/waiters.h"

/* Bits. A step of a periodic cycle has none of them. */
enum asked {
    ASKED_URGENTLY = 1,     /* goes ahead of periodic work, and is served during a stop */
    ASKED_BY_OPERATION = 2, /* on this very instrument */
    ASKED_BY_TRIGGER = 4,   /* which leaves no one to tell of a failure */
};

struct audience {
    struct waiter_list waiters;
    unsigned asked; /* stays when a waiter leaves */
};

struct requests {
    struct audience next, present;
    bool shown_pending;
};

void requests_init(struct requests *requests);

/* `waiter` may be NULL. */
void requests_add(struct requests *requests, unsigned asked, struct waiter *waiter);

/* Everyone in `from` waits for the next measurement of `to` instead. */
void requests_hand_over(struct requests *from, struct requests *to);

/* Tells everyone that the gateway was busy. */
void requests_refuse(struct requests *requests, const char *cause);

/* Whether an operation has not ended yet. */
bool requests_are_pending(const struct requests *requests);

/* Whether that has changed since this was last called. */
bool requests_have_news(struct requests *requests);

bool audience_is_empty(const struct audience *audience);
void audience_move(struct audience *from, struct audience *to);
void audience_dismiss(struct audience *audience, const struct outcome *outcome);
