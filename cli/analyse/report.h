/* What `lwgate analyse` prints of one file. */
#pragma once

#include "cli/analyse/analyser.h"

enum report_format {
    REPORT_LINES,       /* FILE channel value unit quality */
    REPORT_CSV,         /* the same as a table */
    REPORT_CSV_COMMA,   /* with semicolons and decimal commas */
    REPORT_ACQUISIFIER, /* the makers' result line */
};

void report_heading(FILE *out, enum report_format format);

/* Prints the readings on `out`, and what is wrong on `complaints`. Returns whether all are good. */
bool report_file(FILE *out, FILE *complaints, enum report_format format, const char *name,
                 const struct analysed_file *file);
