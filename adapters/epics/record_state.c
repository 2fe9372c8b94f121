#include "adapters/epics/record_state.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/channels/ranges.h"

/* The output shows its new level before the put ends, so either number may be the one in force. */
struct setpoint {
    LIST_ENTRY(setpoint) entry;
    uint32_t channel;
    double running, done; /* NaN: none */
};

struct record_states {
    /* By object number. Pages that are never written cost no memory. */
    struct record_state *by_kind[RECORD_KINDS];
    LIST_HEAD(, setpoint) setpoints; /* one for each output that has had a put */
};

struct record_states *record_states_new(const struct config *config)
{
    struct record_states *states = NEW(struct record_states);
    for (size_t kind = 0; kind < RECORD_KINDS; kind++)
        states->by_kind[kind] = xcalloc_sparse(object_span(config, record_kinds[kind].object),
                                               sizeof(struct record_state));
    return states;
}

void record_states_free(struct record_states *states)
{
    for (struct setpoint *each = LIST_FIRST(&states->setpoints), *next; each; each = next) {
        next = LIST_NEXT(each, entry);
        free(each);
    }
    for (size_t kind = 0; kind < RECORD_KINDS; kind++)
        free(states->by_kind[kind]);
    free(states);
}

struct record_state *record_state_of(const struct record_states *states, struct record_id record)
{
    return &states->by_kind[record.kind - record_kinds][record.number];
}

/* The rule is that of an IOC. There too a record that has had no value yet is INVALID, but needs no
 * acknowledgement. */
void record_state_see_alarm(struct record_state *state, struct ca_alarm alarm)
{
    if (alarm.condition == CA_CONDITION_UDF)
        alarm = (struct ca_alarm){CA_CONDITION_NONE, CA_NO_ALARM};
    if (alarm.condition == state->condition && alarm.severity == state->severity)
        return;
    state->condition = alarm.condition;
    state->severity = alarm.severity;
    if (state->drops_past_alarms || alarm.severity > state->unacknowledged)
        state->unacknowledged = alarm.severity;
}

void record_state_acknowledge(struct record_state *state, unsigned type, unsigned number)
{
    if (type == CA_ACKNOWLEDGE_PAST)
        state->drops_past_alarms = number == 0;
    else if (number >= state->unacknowledged)
        state->unacknowledged = CA_NO_ALARM;
    if (state->drops_past_alarms && state->unacknowledged > state->severity)
        state->unacknowledged = state->severity;
}

static struct setpoint *find_setpoint(const struct record_states *states, uint32_t channel)
{
    struct setpoint *each;
    LIST_FOREACH (each, &states->setpoints, entry)
        if (each->channel == channel)
            break;
    return each;
}

static void add_setpoint(struct record_states *states, uint32_t channel, double running,
                         double done)
{
    struct setpoint *setpoint = NEW(struct setpoint);
    *setpoint = (struct setpoint){.channel = channel, .running = running, .done = done};
    LIST_INSERT_HEAD(&states->setpoints, setpoint, entry);
}

void setpoint_begin(struct record_states *states, uint32_t channel, double written)
{
    struct setpoint *setpoint = find_setpoint(states, channel);
    if (setpoint)
        setpoint->running = written;
    else
        add_setpoint(states, channel, written, NAN);
}

void setpoint_end(struct record_states *states, uint32_t channel, bool succeeded)
{
    struct setpoint *setpoint = find_setpoint(states, channel);
    if (!setpoint)
        return;
    if (succeeded)
        setpoint->done = setpoint->running;
    setpoint->running = NAN;
}

static bool is_set_to(const struct channel *output, double written)
{
    struct operation wanted, present;
    return output_operation(output->config, written, &wanted) &&
           output_operation(output->config, output->value, &present) &&
           wanted.value == present.value;
}

double setpoint_of(const struct record_states *states, const struct channel *output)
{
    const struct setpoint *setpoint = find_setpoint(states, output->config->number);
    if (setpoint && is_set_to(output, setpoint->running))
        return setpoint->running;
    return setpoint && is_set_to(output, setpoint->done) ? setpoint->done : output->value;
}

static bool renumber(const struct config *old, const struct config *config, enum object_kind kind,
                     uint32_t *number)
{
    return object_find(config, kind, object_name(old, kind, *number), number);
}

struct record_states *record_states_carry_over(struct record_states *old,
                                               const struct config *old_config,
                                               const struct config *config)
{
    static const struct record_state untouched;
    struct record_states *states = record_states_new(config);
    for (size_t kind = 0; kind < RECORD_KINDS; kind++) {
        enum object_kind object = record_kinds[kind].object;
        for (uint32_t before = 0; before < object_span(old_config, object); before++) {
            const struct record_state *state = &old->by_kind[kind][before];
            uint32_t number = before;
            if (memcmp(state, &untouched, sizeof *state) != 0 &&
                renumber(old_config, config, object, &number))
                states->by_kind[kind][number] = *state;
        }
    }
    struct setpoint *each;
    LIST_FOREACH (each, &old->setpoints, entry)
        if (renumber(old_config, config, OBJECT_CHANNEL, &each->channel))
            add_setpoint(states, each->channel, each->running, each->done);
    record_states_free(old);
    return states;
}
