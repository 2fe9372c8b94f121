/* What a card needs before it can be trusted with a step: that it is there, that no job is
 * running, and that the devices of a broken step are asleep again. */
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/relay/private.h"
#include "proto/bytes.h"

#define FOREIGN_JOB_TIME (2 * SECOND)
#define LOOK_AT_FOREIGN_JOB (20 * MILLISECOND)

static const struct driver_switches *switches_of(const struct card *card)
{
    return &card->relay->set->plan.switches[card->number];
}

void card_unsettle(struct card *card, uint8_t device)
{
    unsigned socket = device >> 4, branch = device & 15;
    if (socket >= 1 && socket <= SOCKET_COUNT && branch != 0)
        card->unsettled.branches[socket] |= (uint16_t)(1u << branch);
}

void card_left_awake(struct card *card, uint8_t device)
{
    card_unsettle(card, device);
    card->left_awake |= card_needs_settling(card);
}

/* Selecting a device would switch its repeater back on. */
static uint16_t unsettled_branches(const struct card *card, unsigned socket)
{
    return switches_of(card)->sockets_off & 1u << socket ? 0 : card->unsettled.branches[socket];
}

static bool must_switch_power(const struct card *card)
{
    const struct driver_switches *switches = switches_of(card);
    return card->switches_pending &&
           (card->config->power == POWER_ON || switches->power_off || switches->sockets_off);
}

bool card_needs_settling(const struct card *card)
{
    bool needed = must_switch_power(card);
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        needed |= unsettled_branches(card, socket) != 0;
    return needed;
}

static void plan_power(const struct card *card, struct job_list *jobs)
{
    const struct driver_switches *switches = switches_of(card);
    if (switches->power_off) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 0);
    } else if (card->config->power == POWER_ON) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 1);
        jobs_timed(jobs, JOB_DELAY, POWER_UP_TIME);
    }
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (switches->sockets_off & 1u << socket)
            jobs_write(jobs, REG_DEVICE_ADDRESS, 1, socket * 16);
}

/* A driver that was out of reach may have been restarted. */
static void restore_switches(struct card *card)
{
    for (unsigned device = 0; device < DEVICE_ADDRESSES && card->switches_pending; device++)
        if (switches_of(card)->held[device] && card->relay->set->plan.serve)
            card_unsettle(card, (uint8_t)device);
    card->switches_pending = must_switch_power(card);
}

static void plan_settling(struct card *card, struct job_list *jobs)
{
    if (must_switch_power(card))
        plan_power(card, jobs);
    card->switches_pending = false;
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (unsettled_branches(card, device >> 4) & 1u << (device & 15)) {
            struct place place = {card->number, (uint8_t)device};
            jobs_select(jobs, relays_target(card->relay->set, place), TYPE_NULL);
            jobs_sleep(jobs);
        }
    }
    card->unsettled = (struct device_set){0}; /* a broken step marks its devices again */
}

static bool plan_chore(struct task *task, struct job_list *jobs)
{
    struct card *card = CONTAINER_OF(task, struct card, chore);
    if (card->chore_kind == CHORE_SETTLE) {
        plan_settling(card, jobs);
    } else if (card->chore_kind == CHORE_RESET) {
        jobs_write(jobs, REG_SOFTWARE_RESET, 1, 1);
    } else {
        jobs_read(jobs, REG_HARDWARE_ID);
        jobs_read(jobs, REG_HARDWARE_VERSION);
        jobs_read(jobs, REG_FIRMWARE_VERSION);
        jobs_read(jobs, REG_JOB);
    }
    return true;
}

static void take_check(struct card *card, const uint8_t *bytes)
{
    nanos now = clock_now();
    char cause[120];
    card->checked_at = now;
    card->check_due = now + CHECK_INTERVAL;
    card->identified = is_controller_id(bytes[0]);
    card->idle = card->identified && bytes[3] == JOB_NULL;
    if (!card->identified) {
        health_card_failed(card, text_format(cause, sizeof cause,
                                             "no controller answers (hardware id %u); check the "
                                             "card and its base",
                                             bytes[0]));
        return;
    }
    card->hardware_id = bytes[0];
    card->hardware_version = bytes[1];
    card->firmware = bytes[2];
    if (card->idle) {
        card->reset_due = NEVER;
        card->was_reset = false;
    } else if (card->was_reset) {
        card->identified = card->was_reset = false;
        health_card_failed(card, "the controller's job does not end, even after a reset");
        return;
    } else {
        card->reset_due = MIN(card->reset_due, now + FOREIGN_JOB_TIME);
        card->check_due = now + LOOK_AT_FOREIGN_JOB;
        if (*card->fault)
            return;
    }
    restore_switches(card);
    health_card_answered(card, NULL);
}

static void finish_chore(struct task *task, struct step_result *result)
{
    struct card *card = CONTAINER_OF(task, struct card, chore);
    if (result->outcome != STEP_RAN)
        return;
    if (card->chore_kind == CHORE_CHECK) {
        take_check(card, result->bytes);
    } else if (card->chore_kind == CHORE_RESET) {
        card->relay->counts.resets++;
        card->reset_due = NEVER;
        card->was_reset = true;
        card->switches_pending = true;
    } else {
        card->left_awake &= card_needs_settling(card);
    }
}

struct task *chore_next(struct card *card, nanos now)
{
    if (card->run)
        return NULL;
    bool job_is_stuck = card->identified && !card->idle && card->reset_due <= now;
    if (!card->run_count && relay_reached(card->relay, card->check_due, now))
        card->chore_kind = CHORE_CHECK;
    else if (!card->run_count && job_is_stuck && !card->keeper)
        card->chore_kind = CHORE_RESET;
    else if (card->idle && !card->keeper && card_needs_settling(card))
        card->chore_kind = CHORE_SETTLE;
    else
        return NULL;
    card->chore = (struct task){.driver = card->number,
                                .other_driver = card->number,
                                .raw = card->chore_kind != CHORE_SETTLE,
                                .plan = plan_chore,
                                .finish = finish_chore};
    return &card->chore;
}
