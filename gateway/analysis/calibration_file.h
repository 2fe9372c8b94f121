/* A site's calibration file: one record a line, which is a name and then numbers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { MAX_RECORD_NUMBERS = 12, CALIBRATION_FAULT_SIZE = 200 };

struct calibration_record {
    double numbers[MAX_RECORD_NUMBERS];
    size_t count; /* 0 if the line is anything but a short list of numbers */
    const char *start;
};

/* Finds the next line from `*from` on whose first word is `name`, and moves `*from` past it. The
 * lines of other units are not read, so a flaw in one of them does no harm. */
bool next_calibration_record(const char *text, const char **from, const char *name,
                             struct calibration_record *record);

unsigned calibration_line(const char *text, const struct calibration_record *record);
