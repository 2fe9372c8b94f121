/* What one run of each job sends to the device and stores in RAM. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/lwdaq/simulator/driver.h"
#include "gateway/lwdaq/simulator/stand_in.h"
#include "proto/bytes.h"

/* The supply monitor of a real driver. */
#define MONITOR_ZERO_VOLTS 0.143
#define MONITOR_DIFFERENTIAL_GAIN 61.3
#define MONITOR_COMMON_MODE_GAIN (-0.022)
#define RAILED_VOLTS (-100.0)

/* Of the quirks. */
#define NARROW_RANGE_VOLTS 9.0
#define SLOW_INPUT_SECONDS 0.0003

static bool is_railed(const struct sim_driver *driver, const struct sim_device *device)
{
    return fault_is_on(device->config->faults, FAULT_RAILED, driver->run_ends - driver->epoch);
}

static struct sim_device *awake_device(struct sim_driver *driver)
{
    struct sim_device *device = sim_driver_device(driver);
    return device && (device->word & WORD_WAKE) ? device : NULL;
}

static double monitor_volts(const struct sim_driver *driver, unsigned branch)
{
    if (branch == MONITOR_GAIN)
        return MONITOR_REFERENCE_VOLTS * MONITOR_DIVIDER * MONITOR_DIFFERENTIAL_GAIN;
    if (branch == MONITOR_COMMON_MODE)
        return MONITOR_REFERENCE_VOLTS * MONITOR_COMMON_MODE_GAIN;
    if (branch >= MONITOR_ZERO || !sim_driver_powers_devices(driver))
        return 0;
    unsigned index = (branch - MONITOR_FIRST_SUPPLY) / 2;
    const double *planted = &driver->config->supplies.items[2 * index];
    struct monitored_supply supply = monitored_supply(index);
    if (branch % 2)
        return planted[0] * supply.divider * MONITOR_DIFFERENTIAL_GAIN;
    return planted[1] / 1000 * supply.shunt_ohms * MONITOR_DIFFERENTIAL_GAIN +
           planted[0] * MONITOR_COMMON_MODE_GAIN;
}

static double returned_volts(struct sim_driver *driver)
{
    unsigned address = driver->registers[REG_DEVICE_ADDRESS];
    if (address >> 4 == 0)
        return MONITOR_ZERO_VOLTS + monitor_volts(driver, address);
    struct sim_device *device = awake_device(driver);
    if (!device || !device->config->model->volts)
        return has_quirk(driver, QUIRK_CROSSTALK) ? driver->registers[REG_COMMAND] / 256.0 : 0;
    return is_railed(driver, device)
               ? RAILED_VOLTS
               : device->config->model->volts(device, sim_driver_seconds(driver));
}

static double converted_volts(struct sim_driver *driver)
{
    struct slow_input *input = &driver->input;
    double volts = returned_volts(driver);
    if (has_quirk(driver, QUIRK_NARROW_RANGE))
        return fmin(fmax(volts, -NARROW_RANGE_VOLTS), NARROW_RANGE_VOLTS);
    if (has_quirk(driver, QUIRK_SLOW_INPUTS))
        volts += (input->before - volts) *
                 exp((input->word_at - sim_driver_seconds(driver)) / SLOW_INPUT_SECONDS);
    return input->volts = volts;
}

static long clipped(double value, double least, double most)
{
    return lround(fmin(fmax(value, least), most));
}

static unsigned wake_word(const struct sim_driver *driver)
{
    bool first = sensor_of_type(driver->job.type) && driver->registers[REG_DEVICE_ELEMENT] == 1;
    return WORD_WAKE | (first ? CAMERA_FIRST_SENSOR : 0);
}

static void run_wake(struct sim_driver *driver)
{
    sim_driver_send(driver, wake_word(driver));
}

static void run_sleep(struct sim_driver *driver)
{
    sim_driver_send(driver, 0);
}

static void run_command(struct sim_driver *driver)
{
    sim_driver_send(driver, get_be16(&driver->registers[REG_COMMAND]));
}

static void run_sensor_clock(struct sim_driver *driver)
{
    const struct sensor *sensor = sensor_of_type(driver->job.type);
    bool transfer = driver->job.job == JOB_ALT_MOVE;
    if (!sensor || (transfer && sensor->family != FAMILY_FRAME_TRANSFER))
        return;
    run_wake(driver);
    struct sim_device *device = awake_device(driver);
    /* Exposure starts when the clearing ends. */
    double time = sim_driver_seconds(driver) + (transfer ? 0 : to_seconds(driver->run_time));
    if (device && device->config->model->clock)
        device->config->model->clock(device, transfer ? CLOCK_TRANSFER : CLOCK_CLEAR, time);
}

static void time_loop(struct sim_driver *driver)
{
    const struct sim_device *device = sim_driver_device(driver);
    double loop_ns = device && !device->config->zero_loop ? 50 + 10 * device->config->cable : 0;
    driver->registers[REG_LOOP_TIMER] =
        device ? (uint8_t)lround(loop_ns / LOOP_COUNT_NS) : LOOP_NO_DEVICE;
}

static void run_loop(struct sim_driver *driver)
{
    sim_driver_send(driver, WORD_WAKE | WORD_LOOP_BACK);
    time_loop(driver);
}

static void blank_rows_without_power(const struct sim_driver *driver, const struct sensor *sensor,
                                     uint8_t *pixels)
{
    nanos began = driver->run_ends - driver->run_time - driver->epoch;
    for (unsigned row = 0; row < sensor->rows && driver->faults; row++)
        if (fault_is_on(driver->faults, FAULT_NO_POWER,
                        began + driver->run_time * row / sensor->rows))
            memset(pixels + (size_t)row * sensor->columns, 0, sensor->columns);
}

static void run_read(struct sim_driver *driver)
{
    const struct sensor *sensor = sensor_of_type(driver->job.type);
    if (!sensor)
        return;
    time_loop(driver);
    run_wake(driver);
    struct sim_device *device = awake_device(driver);
    uint8_t *pixels = xcalloc(sensor_bytes(sensor), 1);
    if (device && device->config->model->pixels) {
        device->config->model->pixels(device, sensor, sim_driver_seconds(driver), pixels);
        if (is_railed(driver, device))
            memset(pixels, 255, sensor_bytes(sensor));
    }
    blank_rows_without_power(driver, sensor, pixels);
    ram_store(&driver->ram, pixels, sensor_bytes(sensor));
    if (has_quirk(driver, QUIRK_LONG_FRAMES))
        ram_store(&driver->ram, pixels, sensor->columns);
    free(pixels);
}

static unsigned flash_word(const struct sim_driver *driver)
{
    unsigned type = driver->job.type, element = driver->registers[REG_DEVICE_ELEMENT];
    if (type == TYPE_MULTISOURCE)
        return get_be16(&driver->registers[REG_COMMAND]);
    if (type == TYPE_LED && element <= LED_SOURCES)
        return WORD_WAKE | DC(MAX(element, 1));
    if (sensor_of_type(type) && element >= 1 && element <= camera_sources(sensor_of_type(type)))
        return WORD_WAKE | DC(CAMERA_FIRST_SOURCE + element - 1);
    return 0;
}

static void run_flash(struct sim_driver *driver)
{
    nanos lit = (nanos)driver->job.delay * TICK_NS;
    if (!flash_word(driver))
        return;
    struct sim_device *device = sim_driver_device(driver);
    if (device)
        stand_in_notice_flash(device, driver->registers[REG_DEVICE_ELEMENT]);
    sim_driver_send(driver, flash_word(driver));
    driver->device_time += lit;
    sim_driver_send(driver, WORD_WAKE);
    driver->device_time -= lit;
}

static void run_adc16(struct sim_driver *driver)
{
    double counts = converted_volts(driver) / VOLTS_PER_COUNT;
    uint8_t bytes[2];
    put_be16(bytes, (uint16_t)clipped(counts, INT16_MIN, INT16_MAX));
    ram_store(&driver->ram, bytes, 2);
}

static void run_adc8(struct sim_driver *driver)
{
    uint8_t count = (uint8_t)clipped((returned_volts(driver) + 0.5) * 256, 0, 255);
    ram_store(&driver->ram, &count, 1);
}

static bool take_data_byte(struct sim_driver *driver)
{
    struct sim_device *device = awake_device(driver);
    int byte =
        device && device->config->model->next_byte ? device->config->model->next_byte(device) : -1;
    if (byte >= 0)
        ram_store(&driver->ram, &(uint8_t){(uint8_t)byte}, 1);
    return byte >= 0;
}

bool sim_driver_run_once(struct sim_driver *driver)
{
    /* The jobs that are missing only take time. */
    static void (*const runs[JOB_COUNT])(struct sim_driver *) = {
        [JOB_WAKE] = run_wake,     [JOB_MOVE] = run_sensor_clock,
        [JOB_READ] = run_read,     [JOB_ALT_MOVE] = run_sensor_clock,
        [JOB_FLASH] = run_flash,   [JOB_SLEEP] = run_sleep,
        [JOB_LOOP] = run_loop,     [JOB_COMMAND] = run_command,
        [JOB_ADC16] = run_adc16,   [JOB_ADC8] = run_adc8,
        [JOB_FAST_ADC] = run_adc8,
    };
    if (driver->job.job == JOB_READ && driver->job.type == TYPE_DATA)
        return take_data_byte(driver);
    if (runs[driver->job.job])
        runs[driver->job.job](driver);
    return true;
}
