/* The flag `keep`: a driver stays reserved between the steps of one caller's sequence. */
#pragma once

#include "gateway/lwdaq/relay/driver/instant.h"
#include "gateway/lwdaq/relay/driver/task.h"

/* How long a driver stays reserved for the next step. */
#define KEEP_TIME (5 * SECOND)

/* What a caller must be told about its reservations. Zeroed, it has had none. */
struct sequence {
    enum __attribute__((packed)) fate {
        FATE_INTACT,
        FATE_BROKEN, /* the reservation ended, and no step has come since */
        FATE_LOST,   /* only steps that look have come since */
    } fates[MAX_DRIVERS];
    nanos promised_until;
};

struct reservation {
    enum { RESERVATION_NONE, RESERVATION_IN_USE, RESERVATION_WAITING } state;
    struct sequence *holder; /* NULL if there is none */
    uint16_t driver;
    nanos since, until;
};

/* False if the task, which is about to start, would go on with a sequence that lost its driver. */
bool sequence_may_go_on(const struct task *task, nanos now);

void reservation_step_began(struct reservation *reservation, const struct task *task, nanos now);
void reservation_step_ended(struct reservation *reservation, const struct task *task, bool ran,
                            nanos now);

/* Ends it, if there is one, against the holder's will. */
void reservation_break(struct reservation *reservation);

bool reservation_has_lapsed(const struct reservation *reservation, struct instant *instant);

/* NEVER while a step runs; 0 if there is none. */
nanos reservation_ends(const struct reservation *reservation);

/* 0 if there is none. */
nanos reservation_age(const struct reservation *reservation, nanos now);
