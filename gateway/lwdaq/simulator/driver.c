/* The driver's RAM, registers, power and timing. */
#include "gateway/lwdaq/simulator/driver.h"

#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

enum {
    HARDWARE_ID = 37,
    HARDWARE_VERSION = 2,
    MAX_WORK_PER_ACCESS = 1 << 16,
    SMALL_RAM_BYTES = 256 << 10
};

static uint8_t **page_of(struct sim_ram *ram)
{
    return &ram->pages[ram->address % ram->size / RAM_PAGE];
}

static bool is_zero(const uint8_t *bytes, size_t count)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, count - 1) == 0;
}

void ram_store(struct sim_ram *ram, const uint8_t *bytes, size_t count)
{
    for (size_t piece; count; bytes += piece, count -= piece, ram->address += (uint32_t)piece) {
        uint8_t **page = page_of(ram);
        piece = MIN(count, RAM_PAGE - ram->address % RAM_PAGE);
        if (!*page && !is_zero(bytes, piece))
            *page = xcalloc(RAM_PAGE, 1);
        if (*page && !ram->frozen)
            memcpy(*page + ram->address % RAM_PAGE, bytes, piece);
        ram->recent = bytes[piece - 1];
    }
}

static void ram_load(struct sim_ram *ram, uint8_t *bytes, size_t count)
{
    for (size_t piece; count; bytes += piece, count -= piece, ram->address += (uint32_t)piece) {
        const uint8_t *page = *page_of(ram);
        piece = MIN(count, RAM_PAGE - ram->address % RAM_PAGE);
        if (page)
            memcpy(bytes, page + ram->address % RAM_PAGE, piece);
        else
            memset(bytes, 0, piece);
    }
}

/* It then holds zeros again. */
static void ram_free(struct sim_ram *ram)
{
    for (size_t i = 0; i < ARRAY_LEN(ram->pages); i++)
        free(ram->pages[i]);
    memset(ram->pages, 0, sizeof ram->pages);
}

double sim_driver_seconds(const struct sim_driver *driver)
{
    return to_seconds(driver->device_time - driver->epoch);
}

static void deliver(struct sim_driver *driver, struct sim_device *device, uint16_t word)
{
    if (device->config->model->command)
        device->config->model->command(device, word, sim_driver_seconds(driver));
    device->word = word;
    device->words++;
}

static bool has_fault(const struct sim_driver *driver, enum fault_kind kind)
{
    return fault_is_on(driver->faults, kind, driver->faults_seen);
}

bool sim_driver_powers_devices(const struct sim_driver *driver)
{
    return driver->registers[REG_DEVICE_POWER] && !has_fault(driver, FAULT_NO_POWER);
}

/* A head that hangs keeps its last word, until it loses power. */
static bool hangs(struct sim_device *device, nanos elapsed)
{
    const struct fault_config *faults = device->config->faults;
    if (device->lost_power)
        device->powered_at = elapsed;
    device->lost_power = false;
    return fault_is_on(faults, FAULT_HUNG, elapsed) &&
           fault_begins(faults, FAULT_HUNG, device->powered_at - 1, elapsed);
}

struct sim_device *sim_driver_device(struct sim_driver *driver)
{
    unsigned address = driver->registers[REG_DEVICE_ADDRESS], socket = address >> 4;
    if (socket > SOCKET_COUNT || !sim_driver_powers_devices(driver) ||
        (driver->repeaters_off & 1u << socket))
        return NULL;
    struct sim_device *device = driver->devices[socket * 16];
    device = device ? device : driver->devices[address];
    nanos elapsed = driver->run_ends - driver->epoch;
    if (device && fault_is_on(device->config->faults, FAULT_UNPLUGGED, elapsed)) {
        deliver(driver, device, 0);
        return NULL;
    }
    return device && !hangs(device, elapsed) ? device : NULL;
}

void sim_driver_send(struct sim_driver *driver, unsigned word)
{
    struct sim_device *device = sim_driver_device(driver);
    driver->input.before = driver->input.volts;
    driver->input.word_at = sim_driver_seconds(driver);
    if (device)
        deliver(driver, device, (uint16_t)word);
}

static void cut_power(struct sim_driver *driver, unsigned first, unsigned end)
{
    for (unsigned address = first; address < end; address++)
        if (driver->devices[address]) {
            deliver(driver, driver->devices[address], 0);
            driver->devices[address]->lost_power = true;
        }
}

static nanos real_run_time(const struct sim_driver *driver)
{
    return driver->config->relay->timing == TIMING_INSTANT ? 0 : driver->run_time;
}

static void end_job(struct sim_driver *driver)
{
    driver->runs_left = 0;
    driver->starved = driver->stuck = false;
    driver->registers[REG_JOB] = JOB_NULL;
    if (!has_quirk(driver, QUIRK_KEEPS_REPEATS))
        memset(&driver->registers[REG_REPEAT], 0, 4);
}

/* RAM and device power survive. */
static void reset(struct sim_driver *driver)
{
    uint8_t power = driver->registers[REG_DEVICE_POWER];
    memset(driver->registers, 0, sizeof driver->registers);
    driver->registers[REG_DEVICE_POWER] = power;
    driver->registers[REG_CLAMP] = 1;
    if (!has_quirk(driver, QUIRK_RESET_KEEPS_POINTER))
        driver->ram.address = 0;
    end_job(driver);
}

/* Applies the faults that have begun by `time`. */
static void apply_faults(struct sim_driver *driver, nanos time)
{
    const struct fault_config *faults = driver->faults;
    nanos after = driver->faults_seen, until = MAX(time - driver->epoch, after);
    driver->faults_seen = until;
    bool restarts = fault_begins(faults, FAULT_RESTART, after, until);
    if (restarts) {
        ram_free(&driver->ram);
        driver->registers[REG_DEVICE_POWER] = 1;
        driver->repeaters_off = 0;
    }
    if (restarts || fault_begins(faults, FAULT_RESET, after, until))
        reset(driver);
    if (restarts || fault_begins(faults, FAULT_NO_POWER, after, until))
        cut_power(driver, 0, DEVICE_ADDRESSES);
    driver->ram.frozen = has_fault(driver, FAULT_FROZEN_RAM);
    driver->stuck |= driver->runs_left && has_fault(driver, FAULT_STUCK);
}

/* False if the job must wait. */
static bool run_next(struct sim_driver *driver)
{
    if (driver->faults)
        apply_faults(driver, driver->run_ends);
    if (!driver->runs_left || driver->stuck)
        return false;
    driver->starved = !sim_driver_run_once(driver);
    if (driver->starved)
        return false;
    driver->device_time += driver->run_time;
    if (--driver->runs_left)
        driver->run_ends += real_run_time(driver);
    else
        end_job(driver);
    return true;
}

/* Computes the runs that have ended by `time`. The work is bounded, so a huge job may still be
 * running after its time. */
static void catch_up(struct sim_driver *driver, nanos time)
{
    size_t cost = MAX(job_stored_bytes(&driver->job), 1);
    for (size_t work = 0; driver->runs_left && driver->run_ends <= time; work += cost) {
        if (work >= MAX_WORK_PER_ACCESS)
            return;
        if (!run_next(driver))
            break;
    }
    if (driver->faults)
        apply_faults(driver, time);
}

static void start_job(struct sim_driver *driver, uint8_t job, nanos time)
{
    const uint8_t *registers = driver->registers;
    /* The counters have 24 bits, which also bounds the work that one write can ask for. */
    uint32_t repeats = get_be32(&registers[REG_REPEAT]) & 0xffffff;
    end_job(driver);
    if (job == JOB_NULL || job >= JOB_COUNT)
        return;
    driver->job =
        (struct job_setup){job, registers[REG_DEVICE_TYPE], (uint8_t)driver->config->firmware,
                           registers[REG_CLAMP] & 1, get_be32(&registers[REG_DELAY]) & 0xffffff};
    driver->registers[REG_JOB] = job;
    driver->runs_left = repeats + 1;
    driver->run_time = job_time_ns(&driver->job);
    if (has_quirk(driver, QUIRK_SLOW_JOBS))
        driver->run_time += driver->run_time / 4;
    if (job == JOB_FAST_ADC) { /* one run for each sample */
        driver->runs_left = (uint32_t)MIN((uint64_t)driver->job.delay * (repeats + 1), RAM_BYTES);
        driver->job.delay = 1;
        driver->run_time = TICK_NS;
        if (!driver->runs_left)
            end_job(driver);
    }
    driver->run_ends = time + real_run_time(driver);
    driver->device_time = MAX(driver->device_time, time);
    if (has_quirk(driver, QUIRK_DELAYS_ONCE) && repeats) {
        driver->job.delay = 0;
        driver->run_time = job_time_ns(&driver->job);
    }
}

static void select_device(struct sim_driver *driver, uint8_t address)
{
    unsigned socket = address >> 4;
    uint16_t bit = (uint16_t)(driver->repeaters & 1u << socket);
    driver->repeaters_off &= (uint16_t)~bit;
    if (bit && (address & 15) == 0) {
        driver->repeaters_off |= bit;
        cut_power(driver, address, address + 16u);
    }
}

static void switch_power(struct sim_driver *driver, bool on)
{
    driver->registers[REG_DEVICE_POWER] = on;
    if (!on)
        cut_power(driver, 0, DEVICE_ADDRESSES);
}

static void software_reset(struct sim_driver *driver)
{
    if (!has_quirk(driver, QUIRK_IGNORES_RESET))
        reset(driver);
    if (has_quirk(driver, QUIRK_RESET_CUTS_POWER))
        switch_power(driver, false);
}

static void write_register(struct sim_driver *driver, uint8_t address, uint8_t value, nanos time)
{
    if (address == REG_JOB) {
        start_job(driver, value, time);
    } else if (address >= REG_DATA_ADDRESS && address < REG_DATA_ADDRESS + 4) {
        unsigned shift = 8u * (unsigned)(REG_DATA_ADDRESS + 3 - address);
        driver->ram.address = (driver->ram.address & ~(0xffu << shift)) | (uint32_t)value << shift;
    } else if (address == REG_DATA_ADDRESS_CLEAR) {
        driver->ram.address = 0;
    } else if (address == REG_SOFTWARE_RESET && (value & 1)) {
        software_reset(driver);
    } else if (address == REG_DEVICE_POWER) {
        switch_power(driver, value & 1);
    } else if (address != REG_LOOP_TIMER) {
        driver->registers[address] = value;
        if (address == REG_DEVICE_ADDRESS)
            select_device(driver, value);
    }
}

static uint8_t read_register(const struct sim_driver *driver, uint8_t address)
{
    switch (address) {
    case REG_HARDWARE_ID:
        return HARDWARE_ID;
    case REG_STATUS:
        return driver->runs_left != 0;
    case REG_RECENT_BYTE:
        return driver->ram.recent;
    case REG_JOB:
    case REG_LOOP_TIMER:
        return driver->registers[address];
    case REG_HARDWARE_VERSION:
        return HARDWARE_VERSION;
    case REG_FIRMWARE_VERSION:
        return (uint8_t)driver->config->firmware;
    case REG_CONFIGURATION_SWITCH:
        return 1; /* not pressed */
    default:
        return 0; /* no other register is known to read back, so no client may rely on it */
    }
}

void sim_driver_read(struct sim_driver *driver, uint8_t address, nanos time, uint8_t *bytes,
                     size_t count)
{
    catch_up(driver, time);
    if (has_fault(driver, FAULT_ABSENT))
        memset(bytes, EMPTY_SLOT, count);
    else if (address == REG_RAM_PORTAL)
        ram_load(&driver->ram, bytes, count);
    else
        memset(bytes, read_register(driver, address), count);
}

void sim_driver_write(struct sim_driver *driver, uint8_t address, nanos time, const uint8_t *bytes,
                      size_t count)
{
    catch_up(driver, time);
    if (has_fault(driver, FAULT_ABSENT))
        return;
    if (address == REG_RAM_PORTAL)
        ram_store(&driver->ram, bytes, count);
    for (size_t i = 0; i < count && address != REG_RAM_PORTAL; i++)
        write_register(driver, address, bytes[i], time);
}

void sim_driver_leave(struct sim_driver *driver, nanos time)
{
    if (has_quirk(driver, QUIRK_STOPS_UNADDRESSED)) {
        catch_up(driver, time);
        end_job(driver);
    }
}

nanos sim_driver_next_change(const struct sim_driver *driver)
{
    if (!driver->runs_left || driver->starved || driver->stuck)
        return NEVER;
    return driver->run_ends + real_run_time(driver) * (driver->runs_left - 1);
}

void sim_driver_init(struct sim_driver *driver, const struct driver_config *config, nanos epoch)
{
    *driver = (struct sim_driver){
        .config = config, .epoch = epoch, .faults_seen = -1, .device_time = epoch};
    driver->ram.size = has_quirk(driver, QUIRK_SMALL_RAM) ? SMALL_RAM_BYTES : RAM_BYTES;
    driver->registers[REG_DEVICE_POWER] = 1;
    reset(driver);
}

void sim_driver_plug(struct sim_driver *driver, struct sim_device *device)
{
    const struct device_config *config = device->config;
    driver->devices[config->socket * 16 + config->branch] = device;
    if (config->repeater)
        driver->repeaters |= (uint16_t)(1u << config->socket);
}

void sim_driver_free(struct sim_driver *driver)
{
    ram_free(&driver->ram);
}
