/* What a head returns when it is asleep, absent, or has nothing connected. */
#include <math.h>
#include <string.h>

#include "cli/selftest/tests.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/resistance.h"

/* The instruments take references that differ by more than this for a head that is awake. */
#define SAME_VOLTS (MIN_SPAN_COUNTS * VOLTS_PER_COUNT)

static double volts_after(struct raw_link *raw, unsigned word)
{
    raw_command(raw, word);
    return raw_volts(raw);
}

static void put_to_sleep(struct raw_link *raw)
{
    raw_job(raw, JOB_SLEEP, 0);
    raw_run(raw);
}

static void compare_references(const struct test_target *target, const struct rtd_head *head,
                               unsigned wake, const char *assumption)
{
    double bottom = volts_after(target->raw, wake | head->enable | head->bottom);
    double top = volts_after(target->raw, wake | head->enable | head->top);
    put_to_sleep(target->raw);
    if (target_verdict(target, verdict_of(fabs(top - bottom) <= SAME_VOLTS), assumption))
        report_detail(target->report, "They read %.4f V and %.4f V.", bottom, top);
}

void test_empty_socket(const struct test_target *target, unsigned socket)
{
    static const char assumption[] = "An empty socket gives one level for both references";
    if (socket) {
        raw_select(target->raw, socket * 16 + 1, TYPE_NULL);
        compare_references(target, &rtd_heads[RTD_A2053], WORD_WAKE, assumption);
    } else if (target_verdict(target, NOT_TESTABLE, assumption)) {
        report_detail(target->report, "Name a socket with nothing in it with --empty-socket.");
    }
}

static bool is_listed(const struct resistance_settings *settings, unsigned element)
{
    for (size_t i = 0; i < settings->elements.count; i++)
        if (settings->elements.items[i] == element)
            return true;
    return false;
}

/* 1 at the converter's upper end, -1 at its lower end, and otherwise 0. */
static int rail_of(double volts)
{
    return is_railed((int)lround(volts / VOLTS_PER_COUNT)) ? (int)copysign(1, volts) : 0;
}

/* An element that is not listed may have a sensor. An input with none selected is surely open. */
static void test_open_inputs(const struct test_target *target,
                             const struct resistance_settings *settings)
{
    const struct rtd_head *head = &rtd_heads[settings->head];
    char low[60] = "", high[60] = "";
    bool unused_is_low = false;
    for (unsigned element = 1; element <= head->element_count; element++) {
        int rail = rail_of(
            volts_after(target->raw, WORD_WAKE | head->enable | head->elements[element - 1]));
        if (rail)
            text_append(rail < 0 ? low : high, sizeof low, " %u", element);
        unused_is_low |= rail < 0 && !is_listed(settings, element);
    }
    double unselected = volts_after(target->raw, WORD_WAKE | head->enable);
    put_to_sleep(target->raw);

    enum selftest_verdict verdict = unused_is_low             ? CONFIRMED
                                    : rail_of(unselected) < 0 ? NOT_TESTABLE
                                                              : REFUTED;
    if (!target_verdict(target, verdict, "An open sensor reads at the converter's lower end"))
        return;
    report_detail(target->report, "Elements at the lower end:%s. At the upper end:%s.",
                  *low ? low : " none", *high ? high : " none");
    report_detail(target->report, "With no element selected, the head returns %.3f V.", unselected);
    if (verdict == NOT_TESTABLE)
        report_detail(target->report, "Unplug a sensor, and take it out of `elements`.");
}

void test_resistive_head(const struct test_target *target,
                         const struct instrument_config *instrument)
{
    const struct resistance_settings *settings = instrument->settings;
    raw_select(target->raw, instrument->place.device, TYPE_NULL);
    compare_references(target, &rtd_heads[settings->head], 0,
                       "A sleeping head gives one level for both references");
    test_open_inputs(target, settings);
}

void test_loop_time(const struct test_target *target, const struct instrument_config *instrument)
{
    uint8_t count = LOOP_NO_DEVICE;
    raw_select(target->raw, instrument->place.device, TYPE_NULL);
    raw_job(target->raw, JOB_WAKE, 0);
    raw_job(target->raw, JOB_DELAY, SETTLING_TIME);
    raw_job(target->raw, JOB_LOOP, 0);
    raw_read(target->raw, REG_LOOP_TIMER, &count);
    put_to_sleep(target->raw);

    bool is_a2053 = instrument->head && strcmp(instrument->head, rtd_head_names[RTD_A2053]) == 0;
    const char *comment = count >= LOOP_NO_DEVICE ? ", so nothing answered"
                          : count                 ? ""
                          : is_a2053              ? ", which is normal for an A2053"
                                     : ", which suggests a fault in it or in its cable";
    if (!raw_failure(target->raw))
        report_note(target->report, "Its loop time is %d ns%s.", count * LOOP_COUNT_NS, comment);
}
