/* The tests of what lwgate assumes about LWDAQ hardware, for someone who has some. They switch no
 * power, and send a head only the outputs that the gateway holds. Call the functions in order. */
#pragma once

#include "cli/selftest/report.h"
#include "gateway/engine/control.h"

struct selftest {
    struct config *config; /* its instruments' sequences are changed */
    struct report report;
    unsigned empty_socket; /* on every driver; 0 if none is known */
    FILE *trace;           /* gets every request; or NULL */

    bool fit[MAX_DRIVERS];          /* it answered, and heads may be used on it */
    bool answered[MAX_INSTRUMENTS]; /* its device did */
};

/* The tests that touch no head. No engine may be running. */
void selftest_drivers(struct selftest *selftest, struct loop *loop);

/* How to start the engine for the next. */
struct engine_options selftest_engine_options(const struct selftest *selftest);

/* Reads each instrument by both sequences. It ends early once `*stop` is set. */
void selftest_instruments(struct selftest *selftest, struct engine *engine, const bool *stop);

/* The tests of the devices that answered. No engine may be running. */
void selftest_heads(struct selftest *selftest, struct loop *loop);

/* Prints the tests that need a person, and a summary. True if all ran and none was refuted. */
bool selftest_finish(struct selftest *selftest);
