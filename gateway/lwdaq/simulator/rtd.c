#include "gateway/lwdaq/simulator/rtd.h"

#include <math.h>

/* The levels of a real head: warmer is more negative. */
#define BOTTOM_VOLTS 2.40
#define SPAN_VOLTS 3.39
#define RAIL_VOLTS 10.0
#define OPEN_CIRCUIT_DEGC 1e6
/* Real heads had their full offset after 11 ms at the rail. */
#define RAIL_CHARGING_SECONDS 0.002

/* An offset, as a share of the span between the references, and its time constant. */
struct transient {
    double size, seconds;
};

/* Measured in the makers' two recordings of a real head. */
static const struct drift {
    struct transient waking, creep, hot_rail, cold_rail;
} drifts[] = {
    [DRIFT_USUAL] = {{0.0034, 0.019}, {0.0027, 0.2}, {0.0085, 0.055}, {0.0006, 0.007}},
    [DRIFT_SLOW] = {{-0.0027, 0.004}, {0.0038, 1}, {0.0088, 0.1}, {0.0015, 0.007}},
    [DRIFT_NONE] = {{0, 1}, {0, 1}, {0, 1}, {0, 1}},
};

void rtd_check(const struct rtd_settings *settings, enum rtd_kind kind,
               const struct device_config *config, struct diag *diag)
{
    device_limit_list(config, "values", settings->values.count, rtd_heads[kind].element_count,
                      diag);
}

unsigned rtd_selected(enum rtd_kind kind, uint16_t word)
{
    for (unsigned i = 0; i < rtd_heads[kind].element_count; i++)
        if (word & rtd_heads[kind].elements[i])
            return i + 1;
    return 0;
}

static bool is_measuring(const struct rtd_circuit *circuit)
{
    unsigned needed = WORD_WAKE | rtd_heads[circuit->kind].enable;
    return (circuit->device->word & needed) == needed;
}

/* With nothing selected, the input is open. */
static double selected_degrees(const struct rtd_circuit *circuit, double time)
{
    const struct rtd_head *head = &rtd_heads[circuit->kind];
    uint16_t word = circuit->device->word;
    if (word & (head->bottom | head->top))
        return word & head->bottom ? RTD_BOTTOM_DEGC : RTD_TOP_DEGC;
    unsigned element = rtd_selected(circuit->kind, word);
    if (!element)
        return OPEN_CIRCUIT_DEGC;
    return circuit->excess + device_sense(circuit->device, &circuit->settings->values, element - 1,
                                          time, OPEN_CIRCUIT_DEGC);
}

static double ideal_volts(const struct rtd_circuit *circuit, double time)
{
    return BOTTOM_VOLTS - SPAN_VOLTS * (selected_degrees(circuit, time) - RTD_BOTTOM_DEGC) /
                              (RTD_TOP_DEGC - RTD_BOTTOM_DEGC);
}

static double approach(double from, double goal, double elapsed, double time_constant)
{
    return from == goal ? goal : goal + (from - goal) * exp(-fmax(elapsed, 0) / time_constant);
}

static double after_rail(double before, struct transient rail, bool railed, double elapsed)
{
    return railed ? approach(before, rail.size, elapsed, RAIL_CHARGING_SECONDS)
                  : approach(before, 0, elapsed, rail.seconds);
}

void rtd_command(struct rtd_circuit circuit, uint16_t word, double time)
{
    const struct drift *drift = &drifts[circuit.settings->drift];
    struct rtd_state *state = circuit.state;
    double volts = is_measuring(&circuit) ? ideal_volts(&circuit, time) : 0;
    double elapsed = time - state->word_at;
    state->after_hot_rail =
        after_rail(state->after_hot_rail, drift->hot_rail, volts <= -RAIL_VOLTS, elapsed);
    state->after_cold_rail =
        after_rail(state->after_cold_rail, drift->cold_rail, volts >= RAIL_VOLTS, elapsed);
    state->word_at = time;
    if (word & ~circuit.device->word & WORD_WAKE)
        state->woke_at = time;
}

double rtd_volts(struct rtd_circuit circuit, double time)
{
    if (!is_measuring(&circuit))
        return 0;
    const struct drift *drift = &drifts[circuit.settings->drift];
    const struct rtd_state *state = circuit.state;
    double awake = time - state->woke_at, selected = time - state->word_at;
    double offset = approach(drift->waking.size, 0, awake, drift->waking.seconds) +
                    approach(0, drift->creep.size, awake, drift->creep.seconds) +
                    after_rail(state->after_hot_rail, drift->hot_rail, false, selected) +
                    after_rail(state->after_cold_rail, drift->cold_rail, false, selected);
    return ideal_volts(&circuit, time) + offset * SPAN_VOLTS;
}
