#include "gateway/engine/measuring/requests.h"

void requests_init(struct requests *requests)
{
    *requests = (struct requests){0};
    TAILQ_INIT(&requests->next.waiters);
    TAILQ_INIT(&requests->present.waiters);
}

void requests_add(struct requests *requests, unsigned asked, struct waiter *waiter)
{
    requests->next.asked |= asked;
    if (waiter)
        waiter_join(waiter, &requests->next.waiters);
}

void requests_hand_over(struct requests *from, struct requests *to)
{
    audience_move(&from->present, &to->next);
    audience_move(&from->next, &to->next);
    to->shown_pending = from->shown_pending;
}

void requests_refuse(struct requests *requests, const char *cause)
{
    struct outcome busy = {.code = RESULT_BUSY, .cause = cause};
    audience_dismiss(&requests->present, &busy);
    audience_dismiss(&requests->next, &busy);
}

bool requests_are_pending(const struct requests *requests)
{
    return (requests->next.asked | requests->present.asked) & ASKED_BY_OPERATION;
}

bool requests_have_news(struct requests *requests)
{
    bool before = requests->shown_pending;
    requests->shown_pending = requests_are_pending(requests);
    return requests->shown_pending != before;
}

bool audience_is_empty(const struct audience *audience)
{
    return !audience->asked && TAILQ_EMPTY(&audience->waiters);
}

void audience_move(struct audience *from, struct audience *to)
{
    waiters_move(&from->waiters, &to->waiters);
    to->asked |= from->asked;
    from->asked = 0;
}

void audience_dismiss(struct audience *audience, const struct outcome *outcome)
{
    audience->asked = 0;
    waiters_end(&audience->waiters, outcome);
}
