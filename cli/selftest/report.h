/* The self-test's report: plain text, written as the tests go. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

enum verdict { CONFIRMED, REFUTED, NOT_TESTABLE, VERDICTS };

struct report {
    FILE *out;
    unsigned counts[VERDICTS];
    bool incomplete; /* some hardware did not answer */
};

#define REPORT_FORMAT(at) __attribute__((format(printf, at, (at) + 1)))

void report_section(struct report *report, const char *format, ...) REPORT_FORMAT(2);

/* An assumption with its verdict. The evidence follows as details. */
void report_verdict(struct report *report, enum verdict verdict, const char *assumption);
void report_detail(struct report *report, const char *format, ...) REPORT_FORMAT(2);

/* A fact that judges nothing. */
void report_note(struct report *report, const char *format, ...) REPORT_FORMAT(2);
void report_failure(struct report *report, const char *cause);
void report_summary(struct report *report);

static inline enum verdict verdict_of(bool holds)
{
    return holds ? CONFIRMED : REFUTED;
}
