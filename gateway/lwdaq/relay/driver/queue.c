#include "gateway/lwdaq/relay/driver/queue.h"

#include <stdlib.h>

#include "proto/bytes.h"

void queue_init(struct queue *queue)
{
    *queue = (struct queue){0};
    TAILQ_INIT(&queue->requests);
}

void queue_free(struct queue *queue)
{
    free(queue->heap);
}

static void heap_place(struct queue *queue, size_t index, struct task *task)
{
    queue->heap[index] = task;
    task->heap_index = index;
}

/* Moves `task` from the hole at `index` to where it belongs. */
static void heap_sift(struct queue *queue, size_t index, struct task *task)
{
    struct task *const *heap = queue->heap;
    for (; index > 0 && task->due < heap[(index - 1) / 2]->due; index = (index - 1) / 2)
        heap_place(queue, index, heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < queue->heap_count; index = child) {
        if (child + 1 < queue->heap_count && heap[child + 1]->due < heap[child]->due)
            child++;
        if (heap[child]->due >= task->due)
            break;
        heap_place(queue, index, heap[child]);
    }
    heap_place(queue, index, task);
}

void queue_add(struct queue *queue, struct task *task, nanos now)
{
    task->state = TASK_QUEUED;
    if (task->urgent) {
        task->due = now;
        TAILQ_INSERT_TAIL(&queue->requests, task, entry);
        return;
    }
    if (queue->heap_count == queue->heap_capacity) {
        queue->heap_capacity = MAX(queue->heap_capacity * 2, 8);
        queue->heap = xrealloc(queue->heap, queue->heap_capacity, sizeof(struct task *));
    }
    heap_sift(queue, queue->heap_count++, task);
}

void queue_remove(struct queue *queue, struct task *task)
{
    if (task->urgent)
        TAILQ_REMOVE(&queue->requests, task, entry);
    else if (task->heap_index < --queue->heap_count)
        heap_sift(queue, task->heap_index, queue->heap[queue->heap_count]);
    task->state = TASK_IDLE;
}

struct task *queue_first_request(const struct queue *queue)
{
    return TAILQ_FIRST(&queue->requests);
}

struct task *queue_next_request(const struct task *request)
{
    return TAILQ_NEXT(request, entry);
}

struct task *queue_due_periodic(const struct queue *queue, struct instant *instant)
{
    return queue->heap_count && instant_reached(instant, queue->heap[0]->due) ? queue->heap[0]
                                                                              : NULL;
}

static bool needs(const struct task *task, const bool *drivers)
{
    return drivers[task->driver] || drivers[task->other_driver];
}

struct task *queue_find_needing(const struct queue *queue, const bool *drivers)
{
    struct task *task;
    TAILQ_FOREACH (task, &queue->requests, entry)
        if (needs(task, drivers))
            return task;
    for (size_t i = queue->heap_count; i-- > 0;)
        if (needs(queue->heap[i], drivers))
            return queue->heap[i];
    return NULL;
}

void queue_postpone(struct queue *queue, struct task *periodic, nanos due)
{
    periodic->due = due;
    heap_sift(queue, periodic->heap_index, periodic);
}

bool queue_owes_periodic(const struct queue *queue, nanos now)
{
    return queue->request_ran_last || now < queue->periodic_until;
}

void queue_note_started(struct queue *queue, const struct task *task)
{
    queue->request_ran_last = task->urgent;
}

void queue_note_spent(struct queue *queue, nanos spent, nanos now)
{
    queue->periodic_until = MAX(queue->periodic_until, now + spent);
}
