/* Simulated devices. They know command words and clock pulses, and nothing of instruments.
 * A new model is one `device_model`, and one row in models.c. */
#pragma once

#include "gateway/config/driver.h"
#include "gateway/lwdaq/simulator/signal.h"
#include "proto/heads.h"

struct device_config {
    const char *name, *driver_name, *model_name;
    const struct device_model *model;
    void *settings; /* the model's own */
    size_t index;   /* among the simulated devices */
    uint32_t driver, socket;
    uint32_t branch; /* 0: straight on the socket */
    bool repeater, zero_loop;
    double cable; /* metres */
    struct fault_config *faults;
    struct section *section;
    /* For stand-ins; see stand_in.h. */
    const struct expected_picture *pictures;
    struct watcher *watchers;
};

/* The light sources that a stand-in camera has seen flash since it was cleared. */
struct seen_flashes {
    const struct device_config *source; /* NULL if none */
    uint64_t hash;                      /* of their numbers, in turn */
    uint32_t next_word;                 /* the source's `words`, if nothing but a flash follows */
    uint8_t first;
};

struct sim_device {
    const struct device_config *config;
    void *state;                 /* the model's own, zeroed at first */
    struct sim_device *siblings; /* all the simulated devices, by index */
    uint16_t word;               /* the latest command word */
    bool lost_power;             /* since it was last addressed */
    nanos powered_at; /* when it was first addressed after that, from the simulation's start */
    uint64_t draws;   /* of noise so far; see signal_value */
    uint32_t words;   /* how many it has got */
    struct seen_flashes seen;
};

static inline bool device_is_at(const struct device_config *device, struct device_location place)
{
    return device->driver == place.driver && device->socket == place.device >> 4u &&
           (!device->branch || device->branch == (place.device & 15u));
}

enum sensor_clock { CLOCK_CLEAR, CLOCK_TRANSFER };

/* What a model may ask while its settings are checked. */
struct device_check {
    const struct name_index *devices; /* of struct device_config */
    struct arena *arena;
    struct diag *diag;
};

/* Times are seconds since the simulation began. Any function may be NULL. */
struct device_model {
    const char *name, *summary;
    const struct key *keys, *more_keys;
    size_t settings_size, state_size;
    const void *variant; /* tells apart the models that share their functions */

    void (*check)(const struct device_config *config, const struct device_check *check);

    /* `device->word` still holds the word before. Losing power is word 0. */
    void (*command)(struct sim_device *device, uint16_t word, double time);

    /* These are called only while it is awake. */
    double (*volts)(struct sim_device *device, double time);
    void (*clock)(struct sim_device *device, enum sensor_clock clock, double time);
    void (*pixels)(struct sim_device *device, const struct sensor *read_as, double time,
                   uint8_t *out);
    int (*next_byte)(struct sim_device *device); /* -1 if it has none */
};

/* Ends with NULL. */
extern const struct device_model *const device_models[];

extern const struct device_model model_a2053, model_a2082, model_a2057, model_a2081, model_a2065,
    model_a2060;
/* In cameras/, which nothing else in the simulator uses. */
extern const struct device_model model_a2044, model_a3022, model_camera, model_a2056, model_a2048,
    model_a2051, model_a3025, model_wps1, model_a2045, model_a2052, model_multisource;

/* The value of signal `index` of the list at this time, or `otherwise` if the list is shorter. */
double device_sense(struct sim_device *device, const struct signal_list *list, size_t index,
                    double time, double otherwise);

/* Reports a list of more than `most` items. */
void device_limit_list(const struct device_config *config, const char *key, size_t count,
                       size_t most, struct diag *diag);
