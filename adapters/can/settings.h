/* A [can] section. */
#pragma once

#include "adapters/common/site_map.h"
#include "gateway/config/adapter.h"
#include "gateway/config/config.h"
#include "gateway/config/driver.h"
#include "proto/hlp.h"

enum can_publish { PUBLISH_NONE, PUBLISH_CHANGE, PUBLISH_ALL };

struct can_patterns {
    const char *const *items;
    size_t count;
};

/* A node or a bit rate that is not given is 0. */
struct can_settings {
    struct endpoint socketcand;
    uint32_t max_clients;
    const char *interface;
    uint32_t bitrate, restart_ms;
    uint32_t node, driver_node;
    enum can_publish publish;
    nanos refresh;
    bool alerts;
    struct can_patterns channels;
    const char *map_file;
    struct bad_value bad_value;
    uint32_t bus_share; /* per cent */
    const char *tray_interface;
    uint32_t tray_node, tray_bitrate;
};

extern const struct key can_keys[];

void can_check(const struct adapter_config *self, const struct config *config, struct diag *diag);

/* For a section with a `map_file`: how much of the bus it may take. */
void can_print_load(const struct adapter_config *self, const struct config *config, FILE *out);

void can_read_map(struct adapter_config *self, const struct map_file *file);

/* Whether `channels` lets it have DATA frames and alerts. */
bool can_publishes(const struct can_settings *settings, const struct channel_config *channel);

static inline uint8_t can_hub_node(const struct can_settings *settings)
{
    return (uint8_t)(settings->node ? settings->node : HLP_HUB);
}

/* The driver that has this node, or NULL. */
static inline const struct driver_config *can_driver_at(const struct can_settings *settings,
                                                        const struct config *config, unsigned node)
{
    if (!settings->driver_node || node < settings->driver_node || node > HLP_LAST_CONTROLLER)
        return NULL;
    return config_driver(config, node - settings->driver_node);
}
