#pragma once

#include "cli/selftest/report.h"

/* The assumptions that only a person can test, each with its steps. */
void print_tests_by_hand(struct report *report);
