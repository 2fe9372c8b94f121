/* What one run of each job sends to the device and stores in RAM. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/simulator/controller.h"
#include "proto/bytes.h"

/* The supply monitor of a real driver. */
#define MONITOR_ZERO_VOLTS 0.143
#define MONITOR_DIFFERENTIAL_GAIN 61.3
#define MONITOR_COMMON_MODE_GAIN (-0.022)
#define RAILED_VOLTS (-100.0)

/* Of the quirks. */
#define NARROW_RANGE_VOLTS 9.0
#define SLOW_INPUT_SECONDS 0.0003

static bool is_railed(const struct controller *controller, const struct device *device)
{
    return fault_is_on(device->config->faults, FAULT_RAILED,
                       controller->run_ends - controller->epoch);
}

static struct device *awake_device(struct controller *controller)
{
    struct device *device = controller_device(controller);
    return device && (device->word & WORD_WAKE) ? device : NULL;
}

static double monitor_volts(const struct controller *controller, unsigned branch)
{
    if (branch == MONITOR_GAIN)
        return MONITOR_REFERENCE_VOLTS * MONITOR_DIVIDER * MONITOR_DIFFERENTIAL_GAIN;
    if (branch == MONITOR_COMMON_MODE)
        return MONITOR_REFERENCE_VOLTS * MONITOR_COMMON_MODE_GAIN;
    if (branch >= MONITOR_ZERO || !controller_powers_devices(controller))
        return 0;
    unsigned index = (branch - MONITOR_FIRST_SUPPLY) / 2;
    const double *planted = &controller->config->supplies.items[2 * index];
    struct monitored_supply supply = monitored_supply(index);
    if (branch % 2)
        return planted[0] * supply.divider * MONITOR_DIFFERENTIAL_GAIN;
    return planted[1] / 1000 * supply.shunt_ohms * MONITOR_DIFFERENTIAL_GAIN +
           planted[0] * MONITOR_COMMON_MODE_GAIN;
}

static double returned_volts(struct controller *controller)
{
    unsigned address = controller->registers[REG_DEVICE_ADDRESS];
    if (address >> 4 == 0)
        return MONITOR_ZERO_VOLTS + monitor_volts(controller, address);
    struct device *device = awake_device(controller);
    if (!device || !device->config->model->volts)
        return has_quirk(controller, QUIRK_CROSSTALK) ? controller->registers[REG_COMMAND] / 256.0
                                                      : 0;
    return is_railed(controller, device)
               ? RAILED_VOLTS
               : device->config->model->volts(device, controller_seconds(controller));
}

static double converted_volts(struct controller *controller)
{
    struct slow_input *input = &controller->input;
    double volts = returned_volts(controller);
    if (has_quirk(controller, QUIRK_NARROW_RANGE))
        return fmin(fmax(volts, -NARROW_RANGE_VOLTS), NARROW_RANGE_VOLTS);
    if (has_quirk(controller, QUIRK_SLOW_INPUTS))
        volts += (input->before - volts) *
                 exp((input->word_at - controller_seconds(controller)) / SLOW_INPUT_SECONDS);
    return input->volts = volts;
}

static long clipped(double value, double least, double most)
{
    return lround(fmin(fmax(value, least), most));
}

static unsigned wake_word(const struct controller *controller)
{
    bool first =
        sensor_of_type(controller->job.type) && controller->registers[REG_DEVICE_ELEMENT] == 1;
    return WORD_WAKE | (first ? CAMERA_FIRST_SENSOR : 0);
}

static void run_wake(struct controller *controller)
{
    controller_send(controller, wake_word(controller));
}

static void run_sleep(struct controller *controller)
{
    controller_send(controller, 0);
}

static void run_command(struct controller *controller)
{
    controller_send(controller, get_be16(&controller->registers[REG_COMMAND]));
}

static void run_sensor_clock(struct controller *controller)
{
    const struct sensor *sensor = sensor_of_type(controller->job.type);
    bool transfer = controller->job.job == JOB_ALT_MOVE;
    if (!sensor || (transfer && sensor->family != FAMILY_FRAME_TRANSFER))
        return;
    run_wake(controller);
    struct device *device = awake_device(controller);
    /* Exposure starts when the clearing ends. */
    double time =
        controller_seconds(controller) + (transfer ? 0 : to_seconds(controller->run_time));
    if (device && device->config->model->clock)
        device->config->model->clock(device, transfer ? CLOCK_TRANSFER : CLOCK_CLEAR, time);
}

static void time_loop(struct controller *controller)
{
    const struct device *device = controller_device(controller);
    double loop_ns = device && !device->config->zero_loop ? 50 + 10 * device->config->cable : 0;
    controller->registers[REG_LOOP_TIMER] =
        device ? (uint8_t)lround(loop_ns / LOOP_COUNT_NS) : LOOP_NO_DEVICE;
}

static void run_loop(struct controller *controller)
{
    controller_send(controller, WORD_WAKE | WORD_LOOP_BACK);
    time_loop(controller);
}

static void blank_rows_without_power(const struct controller *controller,
                                     const struct sensor *sensor, uint8_t *pixels)
{
    nanos began = controller->run_ends - controller->run_time - controller->epoch;
    for (unsigned row = 0; row < sensor->rows && controller->faults; row++)
        if (fault_is_on(controller->faults, FAULT_NO_POWER,
                        began + controller->run_time * row / sensor->rows))
            memset(pixels + (size_t)row * sensor->columns, 0, sensor->columns);
}

static void run_read(struct controller *controller)
{
    const struct sensor *sensor = sensor_of_type(controller->job.type);
    if (!sensor)
        return;
    time_loop(controller);
    run_wake(controller);
    struct device *device = awake_device(controller);
    uint8_t *pixels = xcalloc(sensor_bytes(sensor), 1);
    if (device && device->config->model->pixels) {
        device->config->model->pixels(device, sensor, controller_seconds(controller), pixels);
        if (is_railed(controller, device))
            memset(pixels, 255, sensor_bytes(sensor));
    }
    blank_rows_without_power(controller, sensor, pixels);
    ram_store(&controller->ram, pixels, sensor_bytes(sensor));
    if (has_quirk(controller, QUIRK_LONG_FRAMES))
        ram_store(&controller->ram, pixels, sensor->columns);
    free(pixels);
}

static unsigned flash_word(const struct controller *controller)
{
    unsigned type = controller->job.type, element = controller->registers[REG_DEVICE_ELEMENT];
    if (type == TYPE_MULTISOURCE)
        return get_be16(&controller->registers[REG_COMMAND]);
    if (type == TYPE_LED && element <= LED_SOURCES)
        return WORD_WAKE | DC(MAX(element, 1));
    if (sensor_of_type(type) && element >= 1 && element <= camera_sources(sensor_of_type(type)))
        return WORD_WAKE | DC(CAMERA_FIRST_SOURCE + element - 1);
    return 0;
}

static void run_flash(struct controller *controller)
{
    nanos lit = (nanos)controller->job.delay * TICK_NS;
    if (!flash_word(controller))
        return;
    controller_send(controller, flash_word(controller));
    controller->device_time += lit;
    controller_send(controller, WORD_WAKE);
    controller->device_time -= lit;
}

static void run_adc16(struct controller *controller)
{
    double counts = converted_volts(controller) / VOLTS_PER_COUNT;
    uint8_t bytes[2];
    put_be16(bytes, (uint16_t)clipped(counts, INT16_MIN, INT16_MAX));
    ram_store(&controller->ram, bytes, 2);
}

static void run_adc8(struct controller *controller)
{
    uint8_t count = (uint8_t)clipped((returned_volts(controller) + 0.5) * 256, 0, 255);
    ram_store(&controller->ram, &count, 1);
}

static bool take_data_byte(struct controller *controller)
{
    struct device *device = awake_device(controller);
    int byte =
        device && device->config->model->next_byte ? device->config->model->next_byte(device) : -1;
    if (byte >= 0)
        ram_store(&controller->ram, &(uint8_t){(uint8_t)byte}, 1);
    return byte >= 0;
}

bool controller_run_once(struct controller *controller)
{
    /* The jobs that are missing only take time. */
    static void (*const runs[JOB_COUNT])(struct controller *) = {
        [JOB_WAKE] = run_wake,     [JOB_MOVE] = run_sensor_clock,
        [JOB_READ] = run_read,     [JOB_ALT_MOVE] = run_sensor_clock,
        [JOB_FLASH] = run_flash,   [JOB_SLEEP] = run_sleep,
        [JOB_LOOP] = run_loop,     [JOB_COMMAND] = run_command,
        [JOB_ADC16] = run_adc16,   [JOB_ADC8] = run_adc8,
        [JOB_FAST_ADC] = run_adc8,
    };
    if (controller->job.job == JOB_READ && controller->job.type == TYPE_DATA)
        return take_data_byte(controller);
    if (runs[controller->job.job])
        runs[controller->job.job](controller);
    return true;
}
