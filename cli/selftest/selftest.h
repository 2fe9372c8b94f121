/* The tests of what lwgate assumes about LWDAQ hardware, for someone who has some. They switch no
 * power, and send a head only the outputs that the gateway holds. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

#include "gateway/engine/control.h"

/* report.c: the report is plain text, written as the tests go. */

enum selftest_verdict { CONFIRMED, REFUTED, NOT_TESTABLE, VERDICTS };

struct selftest_report {
    FILE *out;
    unsigned counts[VERDICTS];
    bool incomplete; /* some hardware did not answer */
};

#define REPORT_FORMAT(at) __attribute__((format(printf, at, (at) + 1)))

void report_section(struct selftest_report *report, const char *format, ...) REPORT_FORMAT(2);

/* An assumption with its verdict. The evidence follows as details. */
void report_verdict(struct selftest_report *report, enum selftest_verdict verdict,
                    const char *assumption);
void report_detail(struct selftest_report *report, const char *format, ...) REPORT_FORMAT(2);

/* A fact with no verdict. */
void report_note(struct selftest_report *report, const char *format, ...) REPORT_FORMAT(2);
void report_failure(struct selftest_report *report, const char *cause);
void report_summary(struct selftest_report *report);

static inline enum selftest_verdict verdict_of(bool holds)
{
    return holds ? CONFIRMED : REFUTED;
}

/* The assumptions that only a person can test, each with its steps. */
void report_manual_tests(struct selftest_report *report);

/* selftest.c: the stages. Call them in order. */

struct selftest {
    struct config *config; /* its instruments' sequences are changed */
    struct selftest_report report;
    unsigned empty_socket; /* on every driver; 0 if none is known */
    FILE *trace;           /* gets every request; or NULL */

    bool usable[MAX_DRIVERS];       /* it answered, and heads may be used on it */
    bool answered[MAX_INSTRUMENTS]; /* its device did */
};

/* The tests that touch no head. No engine may be running. */
void selftest_drivers(struct selftest *selftest, struct loop *loop);

/* The options of the engine that selftest_instruments needs. */
struct engine_options selftest_engine_options(const struct selftest *selftest);

/* Reads each instrument by both sequences. It ends early once `*stop` is set. */
void selftest_instruments(struct selftest *selftest, struct engine *engine, const bool *stop);

/* The tests of the devices that answered. No engine may be running. */
void selftest_heads(struct selftest *selftest, struct loop *loop);

/* Prints the tests that need a person, and a summary. True if all ran and none was refuted. */
bool selftest_finish(struct selftest *selftest);
