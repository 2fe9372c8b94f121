/* The linked lists of queue(3). musl has none, so the ones that we use are written out for it. */
#pragma once

#if __has_include(<sys/queue.h>) && !defined(OWN_QUEUES)
#include <sys/queue.h>
#else
#include <stddef.h>

/* One structure serves TAILQ and STAILQ. The fields have their usual names, since libevent's
 * headers declare lists with them. `tqe_prev` points to whatever points to the item. */
/* clang-format off */
#define TAILQ_HEAD(name, type) struct name { struct type *tqh_first, **tqh_last; }
#define TAILQ_ENTRY(type) struct { struct type *tqe_next, **tqe_prev; }
#define TAILQ_HEAD_INITIALIZER(head) {NULL, &(head).tqh_first}
/* clang-format on */

#define TAILQ_INIT(head) ((void)((head)->tqh_first = NULL, (head)->tqh_last = &(head)->tqh_first))
#define TAILQ_FIRST(head) ((head)->tqh_first)
#define TAILQ_NEXT(item, field) ((item)->field.tqe_next)
#define TAILQ_EMPTY(head) (TAILQ_FIRST(head) == NULL)
#define TAILQ_FOREACH(item, head, field) \
    for ((item) = TAILQ_FIRST(head); (item); (item) = TAILQ_NEXT(item, field))

/* A head and an entry have the same layout, so two steps back lead to a pointer to the item. */
#define TAILQ_LAST(head, name) (*((struct name *)(head)->tqh_last)->tqh_last)
#define TAILQ_PREV(item, name, field) (*((struct name *)(item)->field.tqe_prev)->tqh_last)

/* Puts the item at `*place`, and makes `*back`, which pointed there, point past it. */
#define QUEUE_LINK(place, back, item, field)                \
    do {                                                    \
        __typeof__(&(item)->field.tqe_prev) back_ = (back); \
        (item)->field.tqe_prev = (place);                   \
        TAILQ_NEXT(item, field) = *(item)->field.tqe_prev;  \
        *(item)->field.tqe_prev = (item);                   \
        *back_ = &TAILQ_NEXT(item, field);                  \
    } while (0)

/* What points back from `next`, or from the list's end if that is NULL. */
#define QUEUE_BACK(head, next, field) ((next) ? &(next)->field.tqe_prev : &(head)->tqh_last)

#define TAILQ_INSERT_HEAD(head, item, field) \
    QUEUE_LINK(&TAILQ_FIRST(head), QUEUE_BACK(head, TAILQ_FIRST(head), field), item, field)
#define TAILQ_INSERT_TAIL(head, item, field) \
    QUEUE_LINK((head)->tqh_last, &(head)->tqh_last, item, field)
#define TAILQ_INSERT_BEFORE(later, item, field) \
    QUEUE_LINK((later)->field.tqe_prev, &(later)->field.tqe_prev, item, field)
#define TAILQ_INSERT_AFTER(head, earlier, item, field)                                           \
    QUEUE_LINK(&TAILQ_NEXT(earlier, field), QUEUE_BACK(head, TAILQ_NEXT(earlier, field), field), \
               item, field)

#define TAILQ_REMOVE(head, item, field)                                             \
    do {                                                                            \
        __typeof__(item) gone_ = (item);                                            \
        *QUEUE_BACK(head, TAILQ_NEXT(gone_, field), field) = gone_->field.tqe_prev; \
        *gone_->field.tqe_prev = TAILQ_NEXT(gone_, field);                          \
    } while (0)

#define STAILQ_HEAD TAILQ_HEAD
#define STAILQ_HEAD_INITIALIZER TAILQ_HEAD_INITIALIZER
#define STAILQ_ENTRY TAILQ_ENTRY
#define STAILQ_INIT TAILQ_INIT
#define STAILQ_FIRST TAILQ_FIRST
#define STAILQ_NEXT TAILQ_NEXT
#define STAILQ_EMPTY TAILQ_EMPTY
#define STAILQ_FOREACH TAILQ_FOREACH
#define STAILQ_INSERT_TAIL TAILQ_INSERT_TAIL
#define STAILQ_REMOVE(head, item, type, field) TAILQ_REMOVE(head, item, field)
#define STAILQ_REMOVE_HEAD(head, field) TAILQ_REMOVE(head, TAILQ_FIRST(head), field)

/* A LIST has no end to keep, so a zeroed one is empty and an item can leave by itself. */
/* clang-format off */
#define LIST_HEAD(name, type) struct name { struct type *tqh_first; }
#define LIST_HEAD_INITIALIZER(head) {NULL}
/* clang-format on */
#define LIST_ENTRY TAILQ_ENTRY
#define LIST_FIRST TAILQ_FIRST
#define LIST_NEXT TAILQ_NEXT
#define LIST_EMPTY TAILQ_EMPTY
#define LIST_FOREACH TAILQ_FOREACH
#define LIST_INIT(head) ((void)(LIST_FIRST(head) = NULL))

#define LIST_INSERT_HEAD(head, item, field)                             \
    do {                                                                \
        if ((LIST_NEXT(item, field) = LIST_FIRST(head)))                \
            LIST_FIRST(head)->field.tqe_prev = &LIST_NEXT(item, field); \
        LIST_FIRST(head) = (item);                                      \
        (item)->field.tqe_prev = &LIST_FIRST(head);                     \
    } while (0)

#define LIST_REMOVE(item, field)                                             \
    do {                                                                     \
        if (LIST_NEXT(item, field))                                          \
            LIST_NEXT(item, field)->field.tqe_prev = (item)->field.tqe_prev; \
        *(item)->field.tqe_prev = LIST_NEXT(item, field);                    \
    } while (0)
#endif
