/* What a record remembers, as it would in an IOC, whether or not a client has it open: the alarm
 * that is not acknowledged, and what was last written to it. */
#pragma once

#include "adapters/epics/records.h"

/* All zeros until something happens to the record. */
struct record_state {
    uint8_t condition, severity; /* the alarm that was last seen */
    uint8_t unacknowledged;      /* ACKS, a severity */
    bool drops_past_alarms;      /* ACKT is NO: an alarm that has ended needs no acknowledgement */
    uint8_t process;             /* PROC */
};

struct record_states;

struct record_states *record_states_new(const struct config *config);
void record_states_free(struct record_states *states);

/* Frees `old`, and keeps the states of the objects whose names remain. */
struct record_states *record_states_carry_over(struct record_states *old,
                                               const struct config *old_config,
                                               const struct config *config);

struct record_state *record_state_of(const struct record_states *states, struct record_id record);

void record_state_see_alarm(struct record_state *state, struct ca_alarm alarm);

/* `type` is CA_ACKNOWLEDGE or CA_ACKNOWLEDGE_PAST, and `number` what was written with it. */
void record_state_acknowledge(struct record_state *state, unsigned type, unsigned number);

/* These two enclose the operation that a put to an output runs. */
void setpoint_begin(struct record_states *states, uint32_t channel, double written);
void setpoint_end(struct record_states *states, uint32_t channel, bool succeeded);

/* The number that was written, while the output is at the nearest level to it. Otherwise, as when
 * another bus has set it since, the output's own value. */
double setpoint_of(const struct record_states *states, const struct channel *output);
