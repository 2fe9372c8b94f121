/* The operations: one table gives each its access, its checks, and what it does. */
#pragma once

#include "gateway/engine/drivers.h"
#include "gateway/engine/sources.h"
#include "proto/operation.h"

/* What operations act on. */
struct operation_context {
    const struct config *config; /* the present one */
    struct channel_table *table;
    struct sources *sources;
    struct drivers *drivers;
    struct switches *switches;
    struct journal *journal;
};

/* One operation, as it is carried out. */
struct operation_request {
    const struct operation_context *context;
    struct waiter *waiter; /* for its end */
    struct operation operation;
    const struct operation_type *type; /* NULL if there is no such operation */
    struct device_location
        place; /* of its target, which a reload may renumber before the step runs */
};

struct operation_type {
    enum access access;
    enum { ON_GATEWAY, ON_INSTRUMENT, ON_DRIVER } target;
    /* What is wrong with the request, or NULL. */
    const char *(*check)(const struct config *config, const struct operation *operation);
    /* Why a well-formed request is not allowed, or NULL. May be NULL. */
    const char *(*forbid)(const struct config *config, const struct operation *operation);

    /* Either this, which sees to it that the waiter ends... */
    void (*start)(const struct operation_request *request);

    /* ...or the jobs of one step. */
    void (*plan)(const struct operation_request *request, struct job_list *jobs);
    /* What follows once a switch's jobs have run, even with STEP_BAD_DATA. After STEP_RAN it gives
     * the operation's outcome, whose cause is a constant text. May be NULL. */
    struct outcome (*conclude)(const struct operation_request *request,
                               const struct step_result *result);
    /* Adds to the step's task what depends on the request. May be NULL. */
    void (*describe_task)(const struct operation *operation, struct task *task);
    bool raw, may_keep; /* as in struct task */
    bool only_reads;
    bool selects;  /* a device, which would switch its repeater on */
    bool switches; /* what the state folder keeps; it ends once that is saved */
};

/* Fills in the request's type and place from its operation. Gives RESULT_DONE if that is well
 * formed and allowed; otherwise RESULT_BAD_REQUEST or RESULT_NOT_ALLOWED, with the cause. */
struct outcome operation_validate(struct operation_request *request, enum access access);

/* The name of what it acts on; NULL if there is no such target. It must have a type. */
const char *operation_target_name(const struct operation_request *request);

/* For the log. The request must have been through operation_validate. */
void operation_describe(const struct operation_request *request, char *text, size_t size);
