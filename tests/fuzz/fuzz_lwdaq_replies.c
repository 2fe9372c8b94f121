/* Replies: the same bytes must mean the same in pieces of any size, and whatever they hold must be
 * safe in every instrument's analysis. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"
#include "proto/lwdaq.h"
#include "tests/fuzz/fuzz.h"

#define AT "\ndriver=d\nsocket=1\n"
static const char site[] =
    "[driver d]\naddress=sim\n[instrument a]\ntype=thermometer" AT
    "[instrument b]\ntype=flowmeter" AT "[instrument c]\ntype=voltmeter" AT
    "[instrument e]\ntype=inclinometer" AT "[instrument f]\ntype=waveform" AT
    "[instrument g]\ntype=adc\ncommands=1" AT "[instrument h]\ntype=camera" AT
    "[instrument i]\ntype=diagnostic\ndriver=d\n"
    "[instrument j]\ntype=bcam\ntrack=yes\nadjust_flash=yes\nsubtract_background=yes\nbounds=0 0 "
    "40 40" AT;

static enum lwdaq_result feed(const uint8_t *data, size_t size, uint8_t *content, uint32_t length,
                              size_t piece)
{
    struct lwdaq_reply reply = {.content = content, .length = length};
    enum lwdaq_result result = LWDAQ_NEED_MORE;
    for (size_t used; size && result == LWDAQ_NEED_MORE; data += used, size -= used)
        result = lwdaq_reply_feed(&reply, data, MIN(size, piece), &used);
    return result;
}

static void analyse(const struct instrument_config *instrument, const uint8_t *data, size_t size)
{
    struct fast_block block;
    struct step step = {.config = instrument,
                        .settings = instrument->settings,
                        .block = &block,
                        .state = xcalloc(1, instrument->type->state_size),
                        .device.place = instrument->place,
                        .light_source.place = instrument->light_source};
    uint8_t *bytes = NULL;
    struct guard guard = {.added.no_repeats = true};
    struct guard_memory memory = {0};
    for (; guard_run_step(&guard, &step) == STEP_SEND_JOBS && step.number < 2; step.number++) {
        step.length = step.jobs.result_length;
        step.bytes = bytes = xrealloc(bytes, step.length, 1);
        for (size_t at = 0; at < step.length; at += size)
            memcpy(bytes + at, data, MIN(size, step.length - at));
        jobs_free(&step.jobs);
        if (guard_check(&guard, &memory, &step, bytes, &step.length) != GUARD_PASSED)
            break;
    }
    jobs_free(&step.jobs);
    image_release(step.image);
    free(step.state);
    free(bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    static struct diag diag = {.file = "site"};
    static struct config *config;
    if (!config)
        config =
            config_parse(site, sizeof site - 1,
                         &(struct catalogue){no_adapters, instrument_types, source_kinds}, &diag);
    if (size < 3)
        return 0;
    uint8_t *whole = xcalloc(data[0], 1), *pieced = xcalloc(data[0], 1);
    enum lwdaq_result expected = feed(data + 2, size - 2, whole, data[0], size);
    enum lwdaq_result result = feed(data + 2, size - 2, pieced, data[0], data[1] + 1u);
    assert(result == expected && memcmp(whole, pieced, data[0]) == 0);
    free(whole);
    free(pieced);
    analyse(config->instruments[data[1] % config->instrument_span], data + 2, size - 2);
    return 0;
}
