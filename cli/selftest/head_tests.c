/* What a head returns when it is asleep, absent, or has nothing connected. */
#include <math.h>
#include <string.h>

#include "cli/selftest/subject.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/resistance.h"

/* The instruments take references that differ by more than this for a head that is awake. */
#define SAME_VOLTS (MIN_SPAN_COUNTS * VOLTS_PER_COUNT)

static double volts_after(struct console *console, unsigned word)
{
    console_command(console, word);
    return console_volts(console);
}

static void put_to_sleep(struct console *console)
{
    console_job(console, JOB_SLEEP, 0);
    console_run(console);
}

static void compare_references(const struct subject *subject, const struct rtd_head *head,
                               unsigned wake, const char *assumption)
{
    double bottom = volts_after(subject->console, wake | head->enable | head->bottom);
    double top = volts_after(subject->console, wake | head->enable | head->top);
    put_to_sleep(subject->console);
    if (subject_judge(subject, verdict_of(fabs(top - bottom) <= SAME_VOLTS), assumption))
        report_detail(subject->report, "They read %.4f V and %.4f V.", bottom, top);
}

void test_empty_socket(const struct subject *subject, unsigned socket)
{
    static const char assumption[] = "An empty socket gives one level for both references";
    if (socket) {
        console_select(subject->console, socket * 16 + 1, TYPE_NULL);
        compare_references(subject, &rtd_heads[RTD_A2053], WORD_WAKE, assumption);
    } else if (subject_judge(subject, NOT_TESTABLE, assumption)) {
        report_detail(subject->report, "Name a socket with nothing in it with --empty-socket.");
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
static void test_open_inputs(const struct subject *subject,
                             const struct resistance_settings *settings)
{
    const struct rtd_head *head = &rtd_heads[settings->head];
    char low[60] = "", high[60] = "";
    bool unused_is_low = false;
    for (unsigned element = 1; element <= head->element_count; element++) {
        int rail = rail_of(
            volts_after(subject->console, WORD_WAKE | head->enable | head->elements[element - 1]));
        if (rail)
            text_append(rail < 0 ? low : high, sizeof low, " %u", element);
        unused_is_low |= rail < 0 && !is_listed(settings, element);
    }
    double unselected = volts_after(subject->console, WORD_WAKE | head->enable);
    put_to_sleep(subject->console);

    enum verdict verdict = unused_is_low             ? CONFIRMED
                           : rail_of(unselected) < 0 ? NOT_TESTABLE
                                                     : REFUTED;
    if (!subject_judge(subject, verdict, "An open sensor reads at the converter's lower end"))
        return;
    report_detail(subject->report, "Elements at the lower end:%s. At the upper end:%s.",
                  *low ? low : " none", *high ? high : " none");
    report_detail(subject->report, "With no element selected, the head returns %.3f V.",
                  unselected);
    if (verdict == NOT_TESTABLE)
        report_detail(subject->report, "Unplug a sensor, and take it out of `elements`.");
}

void test_resistive_head(const struct subject *subject, const struct instrument_config *instrument)
{
    const struct resistance_settings *settings = instrument->settings;
    console_select(subject->console, instrument->place.device, TYPE_NULL);
    compare_references(subject, &rtd_heads[settings->head], 0,
                       "A sleeping head gives one level for both references");
    test_open_inputs(subject, settings);
}

void test_loop_time(const struct subject *subject, const struct instrument_config *instrument)
{
    uint8_t count = LOOP_NO_DEVICE;
    console_select(subject->console, instrument->place.device, TYPE_NULL);
    console_job(subject->console, JOB_WAKE, 0);
    console_job(subject->console, JOB_DELAY, SETTLING_TIME);
    console_job(subject->console, JOB_LOOP, 0);
    console_read(subject->console, REG_LOOP_TIMER, &count);
    put_to_sleep(subject->console);

    bool is_a2053 = instrument->head && strcmp(instrument->head, rtd_head_names[RTD_A2053]) == 0;
    const char *remark = count >= LOOP_NO_DEVICE ? ", so nothing answered"
                         : count                 ? ""
                         : is_a2053              ? ", which is normal for an A2053"
                                                 : ", which suggests a fault in it or in its cable";
    if (!console_failure(subject->console))
        report_note(subject->report, "Its loop time is %d ns%s.", count * LOOP_COUNT_NS, remark);
}
