#include "cli/selftest/by_hand.h"

#include "proto/bytes.h"

enum { MAX_HAND_STEPS = 6 };

static const struct {
    const char *assumption;
    const char *steps[MAX_HAND_STEPS];
} tests[] = {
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

void print_tests_by_hand(struct report *report)
{
    report_section(report, "Tests that need a person. Please add what you find to this report");
    for (size_t i = 0; i < ARRAY_LEN(tests); i++) {
        report_verdict(report, NOT_TESTABLE, tests[i].assumption);
        for (size_t step = 0; step < MAX_HAND_STEPS && tests[i].steps[step]; step++)
            report_detail(report, "%zu. %s", step + 1, tests[i].steps[step]);
    }
}
