#include "gateway/analysis/findings.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void findings_set(struct findings *findings, size_t reading, double value)
{
    findings->readings[reading] = (struct reading){value, QUALITY_GOOD};
}

void findings_set_bad(struct findings *findings, size_t first, size_t count, enum quality quality,
                      const char *cause)
{
    for (size_t i = first; i < first + count; i++)
        findings->readings[i] = (struct reading){NAN, quality};
    findings->cause = cause;
}

void findings_fail(struct findings *findings, enum quality quality, const char *cause)
{
    findings_set_bad(findings, 0, MAX_READINGS, quality, cause);
    marks_refuse(&findings->marks, 0);
}

void findings_print(struct findings *findings, const char *format, ...)
{
    size_t length = strlen(findings->line);
    if (length && length + 1 < sizeof findings->line)
        findings->line[length++] = ' ';
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(findings->line + length, sizeof findings->line - length, format, arguments);
    va_end(arguments);
}

void findings_mark_image(struct findings *findings, struct image *image)
{
    marks_free(&image->marks);
    image->marks = findings->marks;
    findings->marks = (struct marks){0};
    memcpy(image->spots, findings->spots, sizeof image->spots);
    image->spot_count = findings->spot_count;
}
