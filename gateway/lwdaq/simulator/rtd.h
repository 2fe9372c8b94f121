/* The circuit that every resistive head has, and the two heads that have nothing else to simulate.
 * As in the real circuit, waking and an input at a rail each leave an offset that decays. */
#pragma once

#include "gateway/lwdaq/simulator/device.h"

struct rtd_settings {
    struct signal_list values;
    enum { DRIFT_USUAL, DRIFT_SLOW, DRIFT_NONE } drift;
};

/* For a model whose settings, `owner`, have these as their field `rtd`. */
#define RTD_MODEL_KEYS(owner)                                                                \
    {NAMED_KEY("values", owner, rtd.values, key_signals),                                    \
     .doc = "What elements 1, 2, ... sense, in degC. The others are open"},                  \
    {                                                                                        \
        NAMED_KEY("drift", owner, rtd.drift, key_choice), CHOICES("usual", "slow", "no"),    \
            .fallback = "usual", .doc = "How its offset moves after waking and after a rail" \
    }

/* Zeroed at first. */
struct rtd_state {
    double woke_at, word_at;
    double after_hot_rail, after_cold_rail; /* offsets at `word_at`, as shares of the span */
};

struct rtd_circuit {
    struct sim_device *device;
    enum rtd_kind kind;
    const struct rtd_settings *settings;
    struct rtd_state *state;
    double excess; /* degC by which a heater has warmed the selected sensor */
};

/* Reports more values than the head has elements. */
void rtd_check(const struct rtd_settings *settings, enum rtd_kind kind,
               const struct device_config *config, struct diag *diag);

/* As in struct device_model. */
void rtd_command(struct rtd_circuit circuit, uint16_t word, double time);
double rtd_volts(struct rtd_circuit circuit, double time);

/* The heads whose models are in cameras/, with only their temperature sensors. Ends with NULL. */
extern const struct device_model *const thermometer_circuits[];
