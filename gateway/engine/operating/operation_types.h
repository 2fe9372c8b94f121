/* The operations: one table gives each its access, its checks, and what it does. */
#pragma once

#include "gateway/engine/measuring/lineup.h"
#include "gateway/engine/services/switch_file.h"

/* What operations act on. */
struct operated {
    const struct services *services;
    struct lineup *lineup;
    struct switch_file *switch_file;
};

/* One operation, as it is carried out. */
struct order {
    const struct operated *on;
    struct operation operation;
    struct place place;    /* of its target, which a reload may renumber before the step runs */
    struct waiter *waiter; /* for its end */
};

struct operation_type {
    enum access access;
    enum { ON_GATEWAY, ON_INSTRUMENT, ON_DRIVER } target;
    /* What is wrong with the request, or NULL. */
    const char *(*check)(const struct config *config, const struct operation *operation);

    /* Either this, which sees to it that the waiter ends... */
    void (*start)(const struct order *order);

    /* ...or the jobs of one step, and anything that follows once they have run. */
    void (*plan)(const struct order *order, struct job_list *jobs);
    void (*after)(const struct order *order);
    bool raw, may_keep; /* as in struct task */
    bool only_reads;
    bool selects;  /* a device, which would switch its repeater on */
    bool switches; /* what the state folder keeps; it ends once that is saved */
};

/* RESULT_DONE if the operation is well formed and allowed; otherwise RESULT_BAD_REQUEST or
 * RESULT_NOT_ALLOWED, with the cause. */
struct outcome operation_refusal(const struct config *config, enum access access,
                                 const struct operation *operation);

/* NULL if there is no such operation. */
const struct operation_type *operation_type(const struct operation *operation);

/* Of an operation that was not refused. */
struct place operation_place(const struct config *config, const struct operation *operation);

void operation_describe(const struct config *config, const struct operation *operation, char *text,
                        size_t size);
