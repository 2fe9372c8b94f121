/* A power cycle is one step: off, a wait, on, and a wait. Selecting any device would switch the
 * repeater back on, so nothing else may use the driver meanwhile. Nor can a measurement then meet a
 * head without power. */
#include "gateway/engine/recovery.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/engine/acquisition.h"
#include "gateway/storage/journal.h"
#include "proto/bytes.h"

#define LOOK_INTERVAL SECOND
#define OFF_TIME (500 * MILLISECOND)
/* A head that has answered for this long has all its tries again. */
#define TIME_TO_TRUST (60 * SECOND)
/* Between two tries on a socket, for whichever of its heads. */
#define MIN_SPACING (10 * SECOND)

/* Before each try: from when the head was found silent, and then from the try before. */
static const nanos waits[] = {2 * SECOND, MIN_SPACING, 60 * SECOND, 600 * SECOND, 3600 * SECOND};

enum { MAX_TRIES = ARRAY_LEN(waits), BRANCH_ADDRESSES = 16 };

struct head_state {
    /* From the latest look: the instrument in service that has measured it last, or NULL. */
    const struct instrument_config *instrument;
    struct head_report report;

    nanos silent_since, answers_since; /* at most one is not 0 */
    nanos tried_at;
    unsigned tries;
    bool awaits_verdict; /* the journal does not say yet what came of the tries */
};

struct driver_recovery {
    struct recovery *recovery;
    char name[MAX_NAME + 1];
    struct task task;
    unsigned socket; /* that the task is for; 0 while there is none */
    nanos next_try[SOCKET_COUNT + 1];
    struct head_state heads[SOCKET_COUNT + 1][BRANCH_ADDRESSES];
};

struct recovery {
    const struct operation_context *context;
    struct timer *timer;
    uint64_t *power_cycles;
    struct driver_recovery *drivers[MAX_DRIVERS]; /* NULL without `recover_sockets` */
};

static void report(const struct driver_recovery *driver, const char *subject, unsigned socket,
                   const char *text)
{
    log_warning("%s: socket %u of driver %s: %s", subject, socket, driver->name, text);
    journal_record(driver->recovery->context->journal, JOURNAL_RECOVERY, subject,
                   "socket %u of driver %s: %s", socket, driver->name, text);
}

/* What the heads have shown. */

static bool is_listed(const struct driver_config *driver, unsigned socket)
{
    for (size_t i = 0; i < driver->recover_sockets.count; i++)
        if (driver->recover_sockets.items[i] == socket)
            return true;
    return false;
}

static struct source *source_of(const struct recovery *recovery,
                                const struct instrument_config *instrument)
{
    return sources_get(recovery->context->sources, instrument->as_source);
}

/* The heads' `instrument` pointers hold only until the loop turns. */
static void read_heads(const struct recovery *recovery)
{
    struct driver_recovery *const *drivers = recovery->drivers;
    const struct operation_context *context = recovery->context;
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        for (unsigned socket = 1; drivers[i] && socket <= SOCKET_COUNT; socket++)
            for (unsigned branch = 1; branch < BRANCH_ADDRESSES; branch++)
                drivers[i]->heads[socket][branch].instrument = NULL;
    FOR_INSTRUMENTS (each, context->config) {
        struct driver_recovery *driver = drivers[each->place.driver];
        unsigned socket = each->place.device >> 4;
        if (!driver || !is_listed(each->driver, socket) ||
            !drivers_has_in_service(context->drivers, each))
            continue;
        struct head_state *head = &driver->heads[socket][each->place.device & 15];
        struct head_report found = acquisition_head(source_of(recovery, each));
        if (!head->instrument || found.measured > head->report.measured) {
            head->instrument = each;
            head->report = found;
        }
    }
}

static bool is_silent_since_try(const struct head_state *head)
{
    return head->instrument && head->report.state == HEAD_SILENT &&
           head->report.measured > head->tried_at;
}

static void follow_head(struct driver_recovery *driver, unsigned socket, struct head_state *head,
                        nanos now)
{
    if (!head->instrument) {
        *head = (struct head_state){0};
    } else if (head->report.state == HEAD_ANSWERS) {
        if (head->awaits_verdict)
            report(driver, head->instrument->name, socket, "the head answers again");
        head->awaits_verdict = false;
        head->silent_since = 0;
        head->answers_since = head->answers_since ? head->answers_since : now;
        head->tries = now - head->answers_since >= TIME_TO_TRUST ? 0 : head->tries;
    } else if (is_silent_since_try(head)) {
        bool news = head->awaits_verdict || !head->silent_since;
        if (head->tries == MAX_TRIES && news) {
            report(driver, head->instrument->name, socket,
                   "the head does not answer, and has had all its tries; repair it, or take it "
                   "out of service");
            head->awaits_verdict = false;
        }
        head->answers_since = 0;
        head->silent_since = head->silent_since ? head->silent_since : now;
    }
}

static bool needs_a_try(const struct head_state *head, nanos now)
{
    return is_silent_since_try(head) && head->silent_since && head->tries < MAX_TRIES &&
           now >= head->silent_since + waits[0] &&
           (!head->tries || now >= head->tried_at + waits[head->tries]);
}

/* Whether the socket is the gateway's to switch just now. A relay that a LWDAQ client has is not
 * up. */
static bool may_switch(const struct operation_context *context, uint16_t number, unsigned socket)
{
    const struct driver_switches *switches = &context->switches->drivers[number];
    struct driver_report driver = relays_status(drivers_relays(context->drivers), number);
    return !context->switches->stopped && !switches->power_off && switches->cycled != CYCLED_OFF &&
           !(switches->sockets_off & 1u << socket) && driver.state == DRIVER_UP &&
           !driver.has_rival && !driver_is_paused(context->drivers, number);
}

static bool is_due(const struct driver_recovery *driver, unsigned socket, nanos now)
{
    bool needed = false;
    for (unsigned branch = 1; branch < BRANCH_ADDRESSES; branch++)
        needed |= needs_a_try(&driver->heads[socket][branch], now);
    return needed && now >= driver->next_try[socket] &&
           may_switch(driver->recovery->context, driver->task.driver, socket);
}

/* The power cycle. */

static void count_try(struct driver_recovery *driver, nanos now)
{
    ++*driver->recovery->power_cycles;
    for (unsigned branch = 1; branch < BRANCH_ADDRESSES; branch++) {
        struct head_state *head = &driver->heads[driver->socket][branch];
        char text[100];
        if (!is_silent_since_try(head) || head->tries == MAX_TRIES)
            continue;
        head->tries++;
        head->tried_at = now;
        head->awaits_verdict = true;
        report(driver, head->instrument->name, driver->socket,
               text_format(text, sizeof text,
                           "power cycled, as the head does not answer; try %u of %d", head->tries,
                           MAX_TRIES));
    }
}

static bool is_on_socket(const struct driver_recovery *driver, struct device_location place)
{
    return place.driver == driver->task.driver && place.device >> 4 == driver->socket;
}

/* This also sends the heads their outputs, before the driver's next step. */
static void put_devices_to_sleep(const struct driver_recovery *driver)
{
    const struct operation_context *context = driver->recovery->context;
    FOR_INSTRUMENTS (each, context->config) {
        if (is_on_socket(driver, each->place))
            relays_put_to_sleep(drivers_relays(context->drivers), each->place);
        if (is_on_socket(driver, each->light_source))
            relays_put_to_sleep(drivers_relays(context->drivers), each->light_source);
    }
}

/* The task may have waited, so everything is looked at again. */
static bool plan_power_cycle(struct task *task, struct job_list *jobs)
{
    struct driver_recovery *driver = CONTAINER_OF(task, struct driver_recovery, task);
    const struct operation_context *context = driver->recovery->context;
    nanos now = clock_now();
    read_heads(driver->recovery);
    if (!is_due(driver, driver->socket, now)) {
        driver->socket = 0;
        return false;
    }
    jobs_address(jobs, task->driver);
    jobs_write(jobs, REG_DEVICE_ADDRESS, 1, driver->socket * 16);
    jobs_timed(jobs, JOB_DELAY, OFF_TIME);
    jobs_write(jobs, REG_DEVICE_ADDRESS, 1, driver->socket * 16 + 1);
    jobs_timed(jobs, JOB_DELAY, POWER_UP_TIME);
    put_devices_to_sleep(driver);
    count_try(driver, now);
    driver->next_try[driver->socket] = now + MIN_SPACING;
    driver_set_socket_in_recovery(context->drivers, task->driver, driver->socket);
    sources_review_driver(context->sources, task->driver);
    return true;
}

/* A head with a long period would show its fault long after it has come back. Those that measure
 * only on request, or in a cycle, are left to that. */
static void measure_silent_heads(const struct driver_recovery *driver)
{
    FOR_INSTRUMENTS (each, driver->recovery->context->config) {
        struct source *source = source_of(driver->recovery, each);
        if (is_on_socket(driver, each->place) && !each->in_a_cycle && source_is_periodic(source) &&
            acquisition_head(source).state == HEAD_SILENT)
            source_request(source, REQUEST_URGENT, NULL);
    }
}

static void finish_power_cycle(struct task *task, struct step_result *result)
{
    struct driver_recovery *driver = CONTAINER_OF(task, struct driver_recovery, task);
    const struct operation_context *context = driver->recovery->context;
    driver_set_socket_in_recovery(context->drivers, task->driver, 0);
    if (result->outcome == STEP_RAN)
        measure_silent_heads(driver);
    else if (result->outcome != STEP_NOT_RUN)
        report(driver, driver->name, driver->socket, "the power cycle was broken off");
    driver->socket = 0;
    sources_review_driver(context->sources, task->driver);
}

/* The look at all drivers. */

/* False if its task is running. */
static bool withdraw(struct driver_recovery *driver)
{
    if (!task_withdraw(drivers_relays(driver->recovery->context->drivers), &driver->task))
        return false;
    driver->socket = 0;
    return true;
}

/* A driver's tries outlast a reload that leaves it its name and number. */
static void follow_configuration(struct recovery *recovery, uint16_t number)
{
    const struct driver_config *config = config_driver(recovery->context->config, number);
    struct driver_recovery **driver = &recovery->drivers[number];
    bool wanted = config && config->recover_sockets.count;
    if (*driver && (!wanted || strcmp((*driver)->name, config->name) != 0) && withdraw(*driver)) {
        free(*driver);
        *driver = NULL;
    }
    if (!wanted || *driver)
        return;
    *driver = NEW(struct driver_recovery);
    (*driver)->recovery = recovery;
    text_format((*driver)->name, sizeof(*driver)->name, "%s", config->name);
    (*driver)->task = (struct task){.driver = number,
                                    .other_driver = number,
                                    .expected = OFF_TIME + POWER_UP_TIME,
                                    .urgent = true,
                                    .switching = true,
                                    .plan = plan_power_cycle,
                                    .finish = finish_power_cycle};
}

static void look_at_driver(struct driver_recovery *driver, nanos now)
{
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        for (unsigned branch = 1; branch < BRANCH_ADDRESSES; branch++)
            follow_head(driver, socket, &driver->heads[socket][branch], now);
    /* A task that waits would count as work, for which a LWDAQ client is cut off. */
    if (driver->socket && !is_due(driver, driver->socket, now))
        withdraw(driver);
    for (unsigned socket = 1; socket <= SOCKET_COUNT && !driver->socket; socket++) {
        if (!is_due(driver, socket, now))
            continue;
        driver->socket = socket;
        task_submit(drivers_relays(driver->recovery->context->drivers), &driver->task);
    }
}

static void look(void *context)
{
    struct recovery *recovery = context;
    bool any = false;
    for (uint16_t i = 0; i < (uint16_t)MAX_DRIVERS; i++) {
        follow_configuration(recovery, i);
        any |= recovery->drivers[i] != NULL;
    }
    if (any)
        read_heads(recovery);
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        if (recovery->drivers[i])
            look_at_driver(recovery->drivers[i], clock_now());
    timer_after(recovery->timer, LOOK_INTERVAL);
}

struct recovery *recovery_new(struct loop *loop, const struct operation_context *context,
                              uint64_t *power_cycles)
{
    struct recovery *recovery = NEW(struct recovery);
    recovery->context = context;
    recovery->power_cycles = power_cycles;
    recovery->timer = timer_new(loop, look, recovery);
    timer_after(recovery->timer, LOOK_INTERVAL);
    return recovery;
}

void recovery_free(struct recovery *recovery)
{
    if (!recovery)
        return;
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        if (recovery->drivers[i])
            withdraw(recovery->drivers[i]);
        free(recovery->drivers[i]);
    }
    timer_free(recovery->timer);
    free(recovery);
}
