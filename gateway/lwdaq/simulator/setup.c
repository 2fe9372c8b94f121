#include "gateway/lwdaq/simulator/setup.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/driver.h"
#include "gateway/config/relay_groups.h"
#include "gateway/lwdaq/simulator/stand_in.h"
#include "proto/names.h"

#define YEAR_SECONDS (365 * 86400.0)
#define STAND_IN_CABLE 7.5

const struct key device_keys[] = {
    {NAMED_KEY("driver", struct device_config, driver_name, key_text), .required = true,
     .doc = "The driver that it is plugged into"},
    {KEY(struct device_config, socket, key_integer), .required = true, .min = 1,
     .max = SOCKET_COUNT, .doc = "The driver's socket"},
    {KEY(struct device_config, branch, key_integer), .min = 1, .max = BRANCH_COUNT,
     .doc = "Its branch of a multiplexer. Without one, it answers whatever branch is selected"},
    {NAMED_KEY("model", struct device_config, model_name, key_text), .required = true,
     .doc = "One of the models below"},
    {KEY(struct device_config, cable, key_real), .fallback = "7.5", .min = 0, .max = 300,
     .doc = "Metres of cable to the driver"},
    {KEY(struct device_config, zero_loop, key_flag), .fallback = "no",
     .doc = "Its loop time reads zero, as that of an A2053 or a faulty camera may"},
    {KEY(struct device_config, repeater, key_flag), .fallback = "no",
     .doc = "The socket has a repeater, which cuts its power when branch 0 is selected"},
    {0},
};

const struct key fault_keys[] = {
    {KEY(struct fault_config, kind, key_choice), .required = true,
     CHOICES("unplugged", "railed", "hung", "silent", "refusing", "reset", "restart", "no-power",
             "stuck", "absent", "frozen-ram"),
     .doc = "The first three befall a device, and the others a driver or its relay"},
    {NAMED_KEY("device", struct fault_config, device_name, key_text), .doc = "The device"},
    {NAMED_KEY("driver", struct fault_config, driver_name, key_text), .doc = "The driver"},
    {KEY(struct fault_config, start, key_duration), .fallback = "0", .max = YEAR_SECONDS,
     .doc = "From the start of the simulation"},
    {KEY(struct fault_config, duration, key_duration), .fallback = "forever", CHOICES("forever"),
     .min = 0.001, .max = YEAR_SECONDS, .doc = "How long it lasts"},
    {KEY(struct fault_config, every, key_duration), .fallback = "once", CHOICES("once"),
     .min = 0.001, .max = YEAR_SECONDS, .doc = "How often it returns"},
    {0},
};

struct reader {
    struct config *config;
    struct simulation_config *simulation;
    struct name_index simulated, all; /* devices by name */
    struct device_config *(*plugged)[DEVICE_ADDRESSES];
    uint64_t stand_in_sums[MAX_DRIVERS]; /* for the fingerprints */
    struct diag *diag;
};

bool fault_is_on(const struct fault_config *fault, enum fault_kind kind, nanos elapsed)
{
    for (; fault; fault = fault->next)
        if (fault->kind == kind && elapsed >= fault->start &&
            (elapsed - fault->start) % fault->every < fault->duration)
            return true;
    return false;
}

/* How many times it has begun. */
static nanos onsets(const struct fault_config *fault, nanos elapsed)
{
    return elapsed < fault->start ? 0 : (elapsed - fault->start) / fault->every + 1;
}

bool fault_begins(const struct fault_config *fault, enum fault_kind kind, nanos after, nanos until)
{
    for (; fault; fault = fault->next)
        if (fault->kind == kind && onsets(fault, until) > onsets(fault, after))
            return true;
    return false;
}

static const struct device_model *find_model(const struct device_config *device, struct diag *diag)
{
    char names[200] = "";
    for (const struct device_model *const *model = device_models; *model; model++) {
        if (strcasecmp((*model)->name, device->model_name) == 0)
            return *model;
        text_append(names, sizeof names, "%s%s", *names ? ", " : "", (*model)->name);
    }
    diag_error(diag, section_line(device->section, "model"),
               "model: '%.60s' is not known; use one of %s", device->model_name, names);
    return NULL;
}

static bool read_model_keys(struct reader *reader, struct device_config *device)
{
    const struct device_model *model = device->model;
    const struct key *tables[] = {device_keys, model->keys, model->more_keys, NULL};
    bool good = true;
    device->settings = arena_alloc(&reader->config->arena, 1, model->settings_size);
    for (const struct key *const *table = tables + 1; *table; table++)
        good &= keys_read(*table, device->section, device->settings, &reader->config->arena,
                          reader->diag);
    keys_refuse_unknown(tables, device->section, reader->diag);
    return good;
}

static void plug_in(struct reader *reader, struct device_config *device)
{
    device->index = reader->simulation->device_count++;
    reader->simulation->devices[device->index] = device;
    struct device_config **socket = &reader->plugged[device->driver][device->socket * 16];
    for (unsigned branch = 0; branch <= BRANCH_COUNT; branch++) {
        if (socket[branch] && (!branch || !device->branch || branch == device->branch)) {
            diag_error(reader->diag, section_line(device->section, "socket"),
                       "device %s is already plugged in there; choose another socket, or give each "
                       "its own branch",
                       socket[branch]->name);
            return;
        }
    }
    socket[device->branch] = device;
}

static void read_device(struct reader *reader, struct section *section)
{
    struct device_config *device = arena_alloc(&reader->config->arena, 1, sizeof *device);
    device->name = section->name;
    device->section = section;
    name_index_add(&reader->all, device->name, device);
    bool good = keys_read(device_keys, section, device, &reader->config->arena, reader->diag);
    device->model = device->model_name ? find_model(device, reader->diag) : NULL;
    good &= device->model && read_model_keys(reader, device);
    const struct driver_config *driver =
        config_named_driver(reader->config, section, "driver", reader->diag);
    if (driver && !driver->relay->simulated)
        diag_note(reader->diag, section->line, "device %s is ignored, since driver %s is real",
                  device->name, driver->name);
    if (!good || !driver || !driver->relay->simulated)
        return;
    device->driver = driver->number;
    plug_in(reader, device);
    name_index_add(&reader->simulated, device->name, device);
}

static struct device_config *device_at(const struct reader *reader, struct device_location place)
{
    struct device_config **plugged = reader->plugged[place.driver];
    return plugged[place.device & 0xf0] ? plugged[place.device & 0xf0] : plugged[place.device];
}

static void add_stand_in(struct reader *reader, const struct stand_in *stand_in)
{
    struct arena *arena = &reader->config->arena;
    struct device_config *device = arena_alloc(arena, 1, sizeof *device);
    char *text = xasprintf("[device]\n%s\n", stand_in->keys);
    *device = (struct device_config){.name = stand_in->name,
                                     .model_name = stand_in->model,
                                     .model = stand_in_circuit(stand_in),
                                     .driver = stand_in->place.driver,
                                     .socket = stand_in->place.device >> 4,
                                     .branch = stand_in->place.device & 15,
                                     .cable = STAND_IN_CABLE,
                                     .section = ini_parse(text, strlen(text), arena, reader->diag),
                                     .pictures = stand_in->pictures};
    free(text);
    device->model = device->model ? device->model : find_model(device, reader->diag);
    device->model_name = NULL; /* it does not outlive the loading */
    if (!device->model || !read_model_keys(reader, device))
        return;
    if (device->pictures) {
        struct device_model *with_camera = arena_alloc(arena, 1, sizeof *with_camera);
        *with_camera = *device->model;
        with_camera->clock = model_stand_in_camera.clock;
        with_camera->pixels = model_stand_in_camera.pixels;
        device->model = with_camera;
    }
    plug_in(reader, device);
    reader->stand_in_sums[device->driver] +=
        hash_bytes(stand_in->fingerprint, &stand_in->place.device, 1) ^
        section_hash(hash_text(HASH_START, device->model->name), device->section, NULL);
}

static void watch_light_sources(struct reader *reader, const struct device_config *camera)
{
    for (const struct expected_picture *each = camera->pictures; each; each = each->next) {
        struct device_config *source = device_at(reader, each->light_source);
        if (!source || (source->watchers && source->watchers->camera == camera))
            continue;
        struct watcher *watcher = arena_alloc(&reader->config->arena, 1, sizeof *watcher);
        *watcher = (struct watcher){source->watchers, camera};
        source->watchers = watcher;
    }
}

/* The list that the fault joins, or NULL. */
static struct fault_config **fault_list(struct reader *reader, const struct fault_config *fault,
                                        const struct section *section)
{
    bool of_device =
        fault->kind == FAULT_UNPLUGGED || fault->kind == FAULT_RAILED || fault->kind == FAULT_HUNG;
    if (of_device ? !fault->device_name || fault->driver_name
                  : !fault->driver_name || fault->device_name) {
        diag_error(reader->diag, section_line(section, "kind"),
                   "this kind of fault befalls a %s; name that, and nothing else",
                   of_device ? "device" : "driver");
        return NULL;
    }
    if (of_device) {
        struct device_config *device = name_index_find(&reader->all, fault->device_name);
        if (!device)
            diag_error(reader->diag, section_line(section, "device"),
                       "device: there is no [device %.70s]; add it, or correct the name",
                       fault->device_name);
        return device ? &device->faults : NULL;
    }
    const struct driver_config *driver =
        config_named_driver(reader->config, section, "driver", reader->diag);
    if (driver && !driver->relay->simulated)
        diag_note(reader->diag, section->line, "this fault is ignored, since driver %s is real",
                  driver->name);
    return driver ? &reader->simulation->driver_faults[driver->number] : NULL;
}

static void read_fault(struct reader *reader, struct section *section)
{
    struct fault_config *fault = arena_alloc(&reader->config->arena, 1, sizeof *fault);
    bool good = keys_read(fault_keys, section, fault, &reader->config->arena, reader->diag);
    keys_refuse_unknown((const struct key *[]){fault_keys, NULL}, section, reader->diag);
    struct fault_config **list = good ? fault_list(reader, fault, section) : NULL;
    if (list) {
        fault->next = *list;
        *list = fault;
    }
}

/* A device that names another, as a camera does its source, depends on that one's state. */
static void join_named_devices(struct relay_groups *groups, const struct device_config *device,
                               const struct name_index *devices)
{
    for (const struct ini_entry *entry = device->section->entries; entry; entry = entry->next) {
        char *words = xstrdup(entry->value), *rest = words;
        for (const char *word; (word = strsep(&rest, " ,"));) {
            const struct device_config *named = name_index_find(devices, word);
            if (named)
                relay_groups_join(groups, device->driver, named->driver);
        }
        free(words);
    }
    for (const struct watcher *each = device->watchers; each; each = each->next)
        relay_groups_join(groups, device->driver, each->camera->driver);
}

/* NULL if the fault names no existing driver or device. */
static const struct driver_config *driver_of_fault(const struct config *config,
                                                   const struct section *fault,
                                                   const struct name_index *devices)
{
    const struct ini_entry *driver = section_find(fault, "driver"),
                           *name = section_find(fault, "device");
    const struct device_config *device = name ? name_index_find(devices, name->value) : NULL;
    if (device)
        return config->drivers[device->driver];
    return driver ? config_find_driver(config, driver->value) : NULL;
}

/* Fills `simulation->fingerprints`, which tell what a reload leaves as it is. */
static void take_fingerprints(const struct reader *reader, struct section *sections)
{
    struct simulation_config *simulation = reader->simulation;
    const struct config *config = reader->config;
    const struct name_index *devices = &reader->simulated;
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
        sums[groups.of_driver[i]] += reader->stand_in_sums[i];
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        simulation->fingerprints[i] = sums[groups.of_driver[i]];
}

struct simulation_config *simulation_read(struct config *config, struct section *sections,
                                          const struct stand_in *stand_ins, struct diag *diag)
{
    struct arena scratch = {0};
    struct simulation_config *simulation = arena_alloc(&config->arena, 1, sizeof *simulation);
    struct reader reader = {.config = config, .simulation = simulation, .diag = diag};
    reader.plugged = arena_alloc(&scratch, config->driver_span, sizeof *reader.plugged);
    size_t count = sections_count(sections, "device");
    for (const struct stand_in *each = stand_ins; each; each = each->next)
        count++;
    simulation->devices = arena_alloc(&config->arena, count, sizeof(void *));

    FOR_SECTIONS (section, sections, "device")
        read_device(&reader, section);
    FOR_SECTIONS (section, sections, "fault")
        read_fault(&reader, section);
    for (const struct stand_in *each = stand_ins; each; each = each->next)
        if (!device_at(&reader, each->place))
            add_stand_in(&reader, each);
    for (size_t i = 0; i < simulation->device_count; i++)
        watch_light_sources(&reader, simulation->devices[i]);
    take_fingerprints(&reader, sections);
    struct device_check check = {&reader.simulated, &config->arena, diag};
    for (size_t i = 0; i < simulation->device_count; i++)
        if (simulation->devices[i]->model->check)
            simulation->devices[i]->model->check(simulation->devices[i], &check);

    name_index_free(&reader.simulated);
    name_index_free(&reader.all);
    arena_free(&scratch);
    return simulation;
}
