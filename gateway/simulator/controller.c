/* The controller's registers, power and timing. */
#include "gateway/simulator/controller.h"

#include <string.h>

#include "proto/bytes.h"

enum {
    HARDWARE_ID = 37,
    HARDWARE_VERSION = 2,
    WORK_PER_LOOK = 1 << 16,
    SMALL_RAM_BYTES = 256 << 10
};

double controller_seconds(const struct controller *controller)
{
    return to_seconds(controller->device_time - controller->epoch);
}

static void deliver(struct controller *controller, struct device *device, uint16_t word)
{
    if (device->config->model->command)
        device->config->model->command(device, word, controller_seconds(controller));
    device->word = word;
}

static bool suffers(const struct controller *controller, enum fault_kind kind)
{
    return fault_is_on(controller->faults, kind, controller->faults_seen);
}

bool controller_powers_devices(const struct controller *controller)
{
    return controller->registers[REG_DEVICE_POWER] && !suffers(controller, FAULT_NO_POWER);
}

struct device *controller_device(struct controller *controller)
{
    unsigned address = controller->registers[REG_DEVICE_ADDRESS], socket = address >> 4;
    if (socket > SOCKET_COUNT || !controller_powers_devices(controller) ||
        (controller->repeaters_off & 1u << socket))
        return NULL;
    struct device *device = controller->devices[socket * 16];
    device = device ? device : controller->devices[address];
    nanos elapsed = controller->run_ends - controller->epoch;
    if (device && fault_is_on(device->config->faults, FAULT_UNPLUGGED, elapsed)) {
        deliver(controller, device, 0);
        return NULL;
    }
    return device;
}

void controller_send(struct controller *controller, unsigned word)
{
    struct device *device = controller_device(controller);
    controller->input.before = controller->input.volts;
    controller->input.word_at = controller_seconds(controller);
    if (device)
        deliver(controller, device, (uint16_t)word);
}

static void cut_power(struct controller *controller, unsigned first, unsigned end)
{
    for (unsigned address = first; address < end; address++)
        if (controller->devices[address])
            deliver(controller, controller->devices[address], 0);
}

static nanos real_run_time(const struct controller *controller)
{
    return controller->config->relay->timing == TIMING_INSTANT ? 0 : controller->run_time;
}

static void end_job(struct controller *controller)
{
    controller->runs_left = 0;
    controller->starved = controller->stuck = false;
    controller->registers[REG_JOB] = JOB_NULL;
    if (!has_quirk(controller, QUIRK_KEEPS_REPEATS))
        memset(&controller->registers[REG_REPEAT], 0, 4);
}

/* RAM and device power survive. */
static void reset(struct controller *controller)
{
    uint8_t power = controller->registers[REG_DEVICE_POWER];
    memset(controller->registers, 0, sizeof controller->registers);
    controller->registers[REG_DEVICE_POWER] = power;
    controller->registers[REG_CLAMP] = 1;
    if (!has_quirk(controller, QUIRK_RESET_KEEPS_POINTER))
        controller->ram.address = 0;
    end_job(controller);
}

/* Lets the faults that have begun by `time` have their effect. */
static void befall(struct controller *controller, nanos time)
{
    const struct fault_config *faults = controller->faults;
    nanos after = controller->faults_seen, until = MAX(time - controller->epoch, after);
    controller->faults_seen = until;
    bool restarts = fault_begins(faults, FAULT_RESTART, after, until);
    if (restarts) {
        ram_free(&controller->ram);
        controller->registers[REG_DEVICE_POWER] = 1;
        controller->repeaters_off = 0;
    }
    if (restarts || fault_begins(faults, FAULT_RESET, after, until))
        reset(controller);
    if (restarts || fault_begins(faults, FAULT_NO_POWER, after, until))
        cut_power(controller, 0, DEVICE_ADDRESSES);
    controller->ram.frozen = suffers(controller, FAULT_FROZEN_RAM);
    controller->stuck |= controller->runs_left && suffers(controller, FAULT_STUCK);
}

/* False if the job must wait. */
static bool run_next(struct controller *controller)
{
    if (controller->faults)
        befall(controller, controller->run_ends);
    if (!controller->runs_left || controller->stuck)
        return false;
    controller->starved = !controller_run_once(controller);
    if (controller->starved)
        return false;
    controller->device_time += controller->run_time;
    if (--controller->runs_left)
        controller->run_ends += real_run_time(controller);
    else
        end_job(controller);
    return true;
}

/* The work is bounded, so a huge job may still be running after its time. */
static void catch_up(struct controller *controller, nanos time)
{
    size_t cost = MAX(job_stored_bytes(&controller->job), 1);
    for (size_t work = 0; controller->runs_left && controller->run_ends <= time; work += cost) {
        if (work >= WORK_PER_LOOK)
            return;
        if (!run_next(controller))
            break;
    }
    if (controller->faults)
        befall(controller, time);
}

static void start_job(struct controller *controller, uint8_t job, nanos time)
{
    const uint8_t *registers = controller->registers;
    /* The counters have 24 bits, which also bounds the work that one write can ask for. */
    uint32_t repeats = get_be32(&registers[REG_REPEAT]) & 0xffffff;
    end_job(controller);
    if (job == JOB_NULL || job >= JOB_COUNT)
        return;
    controller->job =
        (struct job_setup){job, registers[REG_DEVICE_TYPE], (uint8_t)controller->config->firmware,
                           registers[REG_CLAMP] & 1, get_be32(&registers[REG_DELAY]) & 0xffffff};
    controller->registers[REG_JOB] = job;
    controller->runs_left = repeats + 1;
    controller->run_time = job_time_ns(&controller->job);
    if (has_quirk(controller, QUIRK_SLOW_JOBS))
        controller->run_time += controller->run_time / 4;
    if (job == JOB_FAST_ADC) { /* one run for each sample */
        controller->runs_left =
            (uint32_t)MIN((uint64_t)controller->job.delay * (repeats + 1), RAM_BYTES);
        controller->job.delay = 1;
        controller->run_time = TICK_NS;
        if (!controller->runs_left)
            end_job(controller);
    }
    controller->run_ends = time + real_run_time(controller);
    controller->device_time = MAX(controller->device_time, time);
    if (has_quirk(controller, QUIRK_DELAYS_ONCE) && repeats) {
        controller->job.delay = 0;
        controller->run_time = job_time_ns(&controller->job);
    }
}

static void select_device(struct controller *controller, uint8_t address)
{
    unsigned socket = address >> 4;
    uint16_t bit = (uint16_t)(controller->repeaters & 1u << socket);
    controller->repeaters_off &= (uint16_t)~bit;
    if (bit && (address & 15) == 0) {
        controller->repeaters_off |= bit;
        cut_power(controller, address, address + 16u);
    }
}

static void switch_power(struct controller *controller, bool on)
{
    controller->registers[REG_DEVICE_POWER] = on;
    if (!on)
        cut_power(controller, 0, DEVICE_ADDRESSES);
}

static void software_reset(struct controller *controller)
{
    if (!has_quirk(controller, QUIRK_IGNORES_RESET))
        reset(controller);
    if (has_quirk(controller, QUIRK_RESET_CUTS_POWER))
        switch_power(controller, false);
}

static void write_register(struct controller *controller, uint8_t address, uint8_t value,
                           nanos time)
{
    if (address == REG_JOB) {
        start_job(controller, value, time);
    } else if (address >= REG_DATA_ADDRESS && address < REG_DATA_ADDRESS + 4) {
        unsigned shift = 8u * (unsigned)(REG_DATA_ADDRESS + 3 - address);
        controller->ram.address = (controller->ram.address & ~(0xffu << shift)) | (uint32_t)value
                                                                                      << shift;
    } else if (address == REG_DATA_ADDRESS_CLEAR) {
        controller->ram.address = 0;
    } else if (address == REG_SOFTWARE_RESET && (value & 1)) {
        software_reset(controller);
    } else if (address == REG_DEVICE_POWER) {
        switch_power(controller, value & 1);
    } else if (address != REG_LOOP_TIMER) {
        controller->registers[address] = value;
        if (address == REG_DEVICE_ADDRESS)
            select_device(controller, value);
    }
}

static uint8_t read_register(const struct controller *controller, uint8_t address)
{
    switch (address) {
    case REG_HARDWARE_ID:
        return HARDWARE_ID;
    case REG_STATUS:
        return controller->runs_left != 0;
    case REG_RECENT_BYTE:
        return controller->ram.recent;
    case REG_JOB:
    case REG_LOOP_TIMER:
        return controller->registers[address];
    case REG_HARDWARE_VERSION:
        return HARDWARE_VERSION;
    case REG_FIRMWARE_VERSION:
        return (uint8_t)controller->config->firmware;
    case REG_CONFIGURATION_SWITCH:
        return 1; /* not pressed */
    default:
        return 0; /* no other register is known to read back, so no client may rely on it */
    }
}

void controller_read(struct controller *controller, uint8_t address, nanos time, uint8_t *bytes,
                     size_t count)
{
    catch_up(controller, time);
    if (suffers(controller, FAULT_ABSENT))
        memset(bytes, EMPTY_SLOT, count);
    else if (address == REG_RAM_PORTAL)
        ram_load(&controller->ram, bytes, count);
    else
        memset(bytes, read_register(controller, address), count);
}

void controller_write(struct controller *controller, uint8_t address, nanos time,
                      const uint8_t *bytes, size_t count)
{
    catch_up(controller, time);
    if (suffers(controller, FAULT_ABSENT))
        return;
    if (address == REG_RAM_PORTAL)
        ram_store(&controller->ram, bytes, count);
    for (size_t i = 0; i < count && address != REG_RAM_PORTAL; i++)
        write_register(controller, address, bytes[i], time);
}

void controller_leave(struct controller *controller, nanos time)
{
    if (has_quirk(controller, QUIRK_STOPS_UNADDRESSED)) {
        catch_up(controller, time);
        end_job(controller);
    }
}

nanos controller_next_change(const struct controller *controller)
{
    if (!controller->runs_left || controller->starved || controller->stuck)
        return NEVER;
    return controller->run_ends + real_run_time(controller) * (controller->runs_left - 1);
}

void controller_init(struct controller *controller, const struct driver_config *config, nanos epoch)
{
    *controller = (struct controller){
        .config = config, .epoch = epoch, .faults_seen = -1, .device_time = epoch};
    controller->ram.size = has_quirk(controller, QUIRK_SMALL_RAM) ? SMALL_RAM_BYTES : RAM_BYTES;
    controller->registers[REG_DEVICE_POWER] = 1;
    reset(controller);
}

void controller_plug(struct controller *controller, struct device *device)
{
    const struct device_config *config = device->config;
    controller->devices[config->socket * 16 + config->branch] = device;
    if (config->repeater)
        controller->repeaters |= (uint16_t)(1u << config->socket);
}

void controller_free(struct controller *controller)
{
    ram_free(&controller->ram);
}
