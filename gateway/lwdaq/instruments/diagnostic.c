/* The driver's own supplies, through its monitor on socket 0. */
#include <math.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"
#include "proto/heads.h"

#define MIN_GAIN 5.0

static const struct {
    const char *name;
    double min_volts, max_volts, max_milliamperes;
} supplies[MONITORED_SUPPLIES] = {
    {"p15", 14, 16, 300}, {"p5", 4.5, 5.5, 1000}, {"n15", -16, -14, 300}};

static const char voltage_cause[] =
    "a supply's voltage is beyond the monitor's range; check the driver's power supply";
static const char high_current_cause[] =
    "a supply's current is too high for the monitor; look for a short, or heads left awake";
static const char reverse_current_cause[] =
    "a supply's current reads far below zero; check the driver's supply monitor";

static void describe(struct instrument_description *description)
{
    for (size_t i = 0; i < MONITORED_SUPPLIES; i++) {
        struct channel_plan *volts = declare_channel(description, "V", "%s_v", supplies[i].name);
        volts->alarm_low = supplies[i].min_volts;
        volts->alarm_high = supplies[i].max_volts;
        declare_channel(description, "mA", "%s_ma", supplies[i].name)->alarm_high =
            supplies[i].max_milliamperes;
    }
}

/* A current is worked out with the voltage of another block, so each block lies between two samples
 * of device power, which must agree. A pause between them could hide a dropout. */
static enum step_status ask(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    struct job_target monitor = step->device;
    struct sampling sampling = USUAL_BLOCK;
    sampling.unbroken = true;
    jobs_address(jobs, monitor.place.driver);
    jobs_seek(jobs, 0);
    for (monitor.place.device = 0; monitor.place.device < MONITOR_BRANCHES;
         monitor.place.device++) {
        jobs_watch_supply(jobs, MIN_SUPPLY_WATCH);
        jobs_select(jobs, monitor, TYPE_NULL);
        jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
        sampling.stamped = step->fields && monitor.place.device == MONITOR_BRANCHES - 1;
        jobs_sample(jobs, sampling);
    }
    jobs_watch_supply(jobs, MIN_SUPPLY_WATCH);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
    if (step->fields)
        jobs_read(jobs, REG_LOOP_TIMER);
    return STEP_SEND_JOBS;
}

/* The loop time is that of whichever device the driver timed last. The rate is in kB/s. */
static void print_fields(struct step *step, uint8_t loop_count, double common_mode, double gain)
{
    const struct step_driver_info *driver = &step->driver;
    nanos fetching =
        driver->since_stamp - USUAL_BLOCK.count * USUAL_BLOCK.period - MIN_SUPPLY_WATCH;
    step_add_fields(step, "%u %u %u %u %u %.0f", driver->relay_version, driver->hardware_id,
                    driver->hardware_version, step->device.firmware, loop_count * LOOP_COUNT_NS,
                    (double)step->length / 1000 / to_seconds(MAX(fetching, MILLISECOND)));
    for (size_t i = 0; i < step->config->channel_count; i++)
        step_add_fields(step, "%.3f", step->readings[i].value);
    step_add_fields(step, "%.4f %.1f", common_mode, gain);
}

static int take_supply_sample(const uint8_t **bytes)
{
    return (int)take_block(bytes, supply_samples(MIN_SUPPLY_WATCH)).mean;
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const uint8_t *bytes = step->bytes;
    struct sample_block blocks[MONITOR_BRANCHES];
    double volts[MONITOR_BRANCHES];
    int first_supply = take_supply_sample(&bytes);
    for (size_t i = 0; i < MONITOR_BRANCHES; i++) {
        blocks[i] = take_block(&bytes, USUAL_BLOCK.count);
        if (!supply_is_same(step, take_supply_sample(&bytes), first_supply))
            return step_fail(step, QUALITY_NO_SIGNAL, "device power came or went meanwhile");
    }
    for (size_t i = 0; i < MONITOR_BRANCHES; i++)
        volts[i] = (blocks[i].mean - blocks[MONITOR_ZERO].mean) * VOLTS_PER_COUNT;
    double gain = volts[MONITOR_GAIN] / (MONITOR_REFERENCE_VOLTS * MONITOR_DIVIDER);
    double common_mode = volts[MONITOR_COMMON_MODE] / MONITOR_REFERENCE_VOLTS;
    if (gain < MIN_GAIN || blocks[MONITOR_GAIN].railed || blocks[MONITOR_ZERO].railed)
        return step_fail(step, QUALITY_NO_DEVICE, "this driver has no working supply monitor");

    for (unsigned i = 0; i < MONITORED_SUPPLIES; i++) {
        struct monitored_supply supply = monitored_supply(i);
        unsigned current = MONITOR_FIRST_SUPPLY + 2 * i, voltage = current + 1;
        double level = volts[voltage] / (gain * supply.divider);
        step_set(step, 2 * i, level);
        step_set(step, 2 * i + 1,
                 1000 * (volts[current] - common_mode * level) / (supply.shunt_ohms * gain));
        if (blocks[voltage].railed) {
            step_set_bad(step, 2 * i, QUALITY_OUT_OF_RANGE, voltage_cause);
            step_set_bad(step, 2 * i + 1, QUALITY_OUT_OF_RANGE, voltage_cause);
        } else if (blocks[current].railed) {
            step_set_bad(step, 2 * i + 1, QUALITY_OUT_OF_RANGE,
                         step->readings[2 * i + 1].value > 0 ? high_current_cause
                                                             : reverse_current_cause);
        }
    }
    if (step_wants_fields(step))
        print_fields(step, *bytes, common_mode, gain);
    return STEP_FINISHED;
}

const struct instrument_type type_diagnostic = {
    .name = "diagnostic",
    .head_check = HEAD_CHECK_NO_HEAD,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2053", .tolerance = 0.1},
    .on_driver = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
};
