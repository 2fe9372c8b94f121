#include "gateway/lwdaq/simulator/fingerprints.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/config/relay_groups.h"
#include "proto/names.h"

/* A device that names another, as a camera does its source, looks at that one's state. */
static void join_named_devices(struct relay_groups *groups, const struct device_config *device,
                               const struct name_index *devices)
{
    for (const struct entry *entry = device->section->entries; entry; entry = entry->next) {
        char *words = xstrdup(entry->value), *rest = words;
        for (const char *word; (word = strsep(&rest, " ,"));) {
            const struct device_config *named = name_index_find(devices, word);
            if (named)
                relay_groups_join(groups, device->driver, named->driver);
        }
        free(words);
    }
}

/* NULL if it befalls nothing that there is. */
static const struct driver_config *driver_of_fault(const struct config *config,
                                                   const struct section *fault,
                                                   const struct name_index *devices)
{
    const struct entry *driver = section_find(fault, "driver"),
                       *name = section_find(fault, "device");
    const struct device_config *device = name ? name_index_find(devices, name->value) : NULL;
    if (device)
        return config->drivers[device->driver];
    return driver ? config_find_driver(config, driver->value) : NULL;
}

void simulation_fingerprint(struct simulation_config *simulation, const struct config *config,
                            struct section *sections, const struct name_index *devices)
{
    struct relay_groups groups = relay_groups_of(config);
    uint64_t sums[MAX_DRIVERS] = {0};
    for (size_t i = 0; i < simulation->device_count; i++)
        join_named_devices(&groups, simulation->devices[i], devices);
    for (size_t i = 0; i < simulation->device_count; i++) {
        const struct device_config *device = simulation->devices[i];
        sums[groups.of_driver[device->driver]] += section_hash(HASH_START, device->section, NULL);
    }
    FOR_SECTIONS (fault, sections, "fault") {
        const struct driver_config *driver = driver_of_fault(config, fault, devices);
        if (driver)
            sums[groups.of_driver[driver->number]] += section_hash(HASH_START, fault, NULL);
    }
    for (size_t i = 0; i < config->relay_count; i++)
        sums[groups.of_driver[config->relays[i]->drivers[0]->number]] +=
            config->relays[i]->fingerprint;
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        simulation->fingerprints[i] = sums[groups.of_driver[i]];
}
