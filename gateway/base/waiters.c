#include "gateway/base/waiters.h"

void waiter_leave(struct waiter *waiter)
{
    if (waiter->list)
        TAILQ_REMOVE(waiter->list, waiter, entry);
    waiter->list = NULL;
}

void waiter_join(struct waiter *waiter, struct waiter_list *list)
{
    waiter_leave(waiter);
    waiter->list = list;
    TAILQ_INSERT_TAIL(list, waiter, entry);
}

void waiters_move(struct waiter_list *from, struct waiter_list *to)
{
    while (!TAILQ_EMPTY(from))
        waiter_join(TAILQ_FIRST(from), to);
}

void waiters_end(struct waiter_list *list, const struct outcome *outcome)
{
    for (struct waiter *waiter; (waiter = TAILQ_FIRST(list));) {
        waiter_leave(waiter);
        waiter->end(waiter, outcome);
    }
}
