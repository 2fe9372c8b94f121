#include <stdarg.h>

#include "cli/selftest/selftest.h"
#include "proto/bytes.h"

enum { NOTE_INDENT = 2, VERDICT_WIDTH = 14 };

static const char *const verdict_names[VERDICTS] = {"confirmed", "refuted", "not testable"};

__attribute__((format(printf, 3, 0))) static void
print_line(struct selftest_report *report, int indent, const char *format, va_list arguments)
{
    fprintf(report->out, "%*s", indent, "");
    vfprintf(report->out, format, arguments);
    fputc('\n', report->out);
    fflush(report->out);
}

void report_section(struct selftest_report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputc('\n', report->out);
    print_line(report, 0, format, arguments);
    va_end(arguments);
}

void report_note(struct selftest_report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(report, NOTE_INDENT, format, arguments);
    va_end(arguments);
}

void report_detail(struct selftest_report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(report, NOTE_INDENT + VERDICT_WIDTH, format, arguments);
    va_end(arguments);
}

void report_verdict(struct selftest_report *report, enum selftest_verdict verdict,
                    const char *assumption)
{
    report->counts[verdict]++;
    report_note(report, "%-*s%s", VERDICT_WIDTH, verdict_names[verdict], assumption);
}

void report_failure(struct selftest_report *report, const char *cause)
{
    report->incomplete = true;
    report_note(report, "The tests could not go on: %s.", cause);
}

void report_summary(struct selftest_report *report)
{
    report_section(report, "Summary");
    for (size_t i = 0; i < VERDICTS; i++)
        if (report->counts[i])
            report_note(report, "%u %s", report->counts[i], verdict_names[i]);
    if (report->incomplete)
        report_note(report, "Some tests did not run, as is said above.");
}

/* The assumptions that only a person can test, each with its steps. */

enum { MAX_MANUAL_STEPS = 6 };

static const struct {
    const char *assumption;
    const char *steps[MAX_MANUAL_STEPS];
} manual_tests[] = {
    {"A shorted sensor reads at the converter's upper end",
     {"Put a shorting plug in place of a sensor of a thermometer.",
      "Run this self-test again. Its element should be listed at the upper end."}},
    {"The loop job and the sleep job clear an A2057's logic outputs",
     {"Leave only a meter on the outputs. They are open drains, so it needs a pull-up.",
      "Give the head no instrument, and start the gateway with `access = control`.",
      "Send operation 2 with job 10, command 0x018F and the flag keep. All four outputs conduct.",
      "Within 5 s, send operation 2 with job 7 (sleep) and keep. They should stop conducting.",
      "Do both again, with job 9 (loop) in place of 7."}},
    {"An A2057's analog outputs take our words, and hold",
     {"Leave only a meter on the outputs, and give the voltmeter `analog_outputs = 0 255`.",
      "Start the gateway. Note both voltages, and whether they flicker during readings.",
      "Send operation 9 with element 1 and value 128. Only the first should change.",
      "Stop the gateway. Neither should change.",
      "Run `lwgate probe`, which puts the head to sleep, and note both voltages again."}},
    {"The supply monitor follows device power",
     {"Choose a time at which every head may lose power, and add a diagnostic instrument.",
      "Switch device power off with the makers' program, or with operation 4 (0 to register 29).",
      "Read the instrument. Its three voltages should be near 0. Then switch power on again."}},
    {"Sources 5 and 6 of an H-BCAM are its LED arrays",
     {"Cover its lasers, and put each LED array in view of a camera.",
      "Give that camera a bcam instrument with `source_elements = 5` and `flash = 10ms`.",
      "Run `lwgate acquire` with `--image`. Note whether the rear array shows; then likewise 6, "
      "the "
      "front."}},
    {"Which sensor of a head with two is element 1",
     {"Cover one lens.",
      "Run `lwgate acquire --image` on a camera with `element = 1`, and then with `element = 2`.",
      "Note the type of head, which lens was covered, and which picture is dark."}},
};

void report_manual_tests(struct selftest_report *report)
{
    report_section(report, "Tests that need a person. Please add what you find to this report");
    for (size_t i = 0; i < ARRAY_LEN(manual_tests); i++) {
        report_verdict(report, NOT_TESTABLE, manual_tests[i].assumption);
        for (size_t step = 0; step < MAX_MANUAL_STEPS && manual_tests[i].steps[step]; step++)
            report_detail(report, "%zu. %s", step + 1, manual_tests[i].steps[step]);
    }
}
