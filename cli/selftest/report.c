#include "cli/selftest/report.h"

#include <stdarg.h>

enum { NOTE_INDENT = 2, VERDICT_WIDTH = 14 };

static const char *const verdict_names[VERDICTS] = {"confirmed", "refuted", "not testable"};

__attribute__((format(printf, 3, 0))) static void print_line(struct report *report, int indent,
                                                             const char *format, va_list arguments)
{
    fprintf(report->out, "%*s", indent, "");
    vfprintf(report->out, format, arguments);
    fputc('\n', report->out);
    fflush(report->out);
}

void report_section(struct report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputc('\n', report->out);
    print_line(report, 0, format, arguments);
    va_end(arguments);
}

void report_note(struct report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(report, NOTE_INDENT, format, arguments);
    va_end(arguments);
}

void report_detail(struct report *report, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(report, NOTE_INDENT + VERDICT_WIDTH, format, arguments);
    va_end(arguments);
}

void report_verdict(struct report *report, enum verdict verdict, const char *assumption)
{
    report->counts[verdict]++;
    report_note(report, "%-*s%s", VERDICT_WIDTH, verdict_names[verdict], assumption);
}

void report_failure(struct report *report, const char *cause)
{
    report->incomplete = true;
    report_note(report, "The tests could not go on: %s.", cause);
}

void report_summary(struct report *report)
{
    report_section(report, "Summary");
    for (size_t i = 0; i < VERDICTS; i++)
        if (report->counts[i])
            report_note(report, "%u %s", report->counts[i], verdict_names[i]);
    if (report->incomplete)
        report_note(report, "Some tests did not run, as is said above.");
}
