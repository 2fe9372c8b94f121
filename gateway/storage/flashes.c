#include "gateway/storage/flashes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/config/keys.h"
#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/state.h"
#include "proto/bytes.h"

#define FILE_NAME "flashes"

/* The delay doubles with each write. So a first survey is soon saved, and a flash that never
 * settles does not wear out a flash card. */
#define FIRST_DELAY (5 * SECOND)
#define MAX_DELAY (3600 * SECOND)
#define MAX_RETRY_DELAY (60 * SECOND)

/* It lasts until it has been freed and has no write under way. */
struct flashes {
    struct loop *loop;
    struct config *config;
    uint32_t **ticks; /* by instrument: one for each of its flashes, or NULL; 0 if not known */
    bool saves, changed, freed;
    nanos delay;
    struct timer *timer;
    struct disk_status disk;

    /* The thread's while it writes. */
    struct config *draft_config;
    char *draft; /* or NULL */
    int error;
};

struct stored {
    uint32_t configured_ns;
    struct integer_list flash_ns;
};

static const struct key keys[] = {
    {KEY(struct stored, configured_ns, key_integer), .required = true, .max = SECOND},
    {KEY(struct stored, flash_ns, key_integers), .required = true, .max = SECOND},
    {0},
};

static bool adjusts(const struct instrument_config *instrument)
{
    return instrument && instrument->flash && instrument->flash->adjust;
}

/* Whoever changes the `flash` key wants that one to be tried. */
static bool suits(const struct instrument_config *instrument, nanos configured, size_t count)
{
    return adjusts(instrument) && instrument->flash->first == configured &&
           instrument->flash_count == count;
}

static uint32_t *ticks_of(struct flashes *flashes, const struct instrument_config *instrument)
{
    uint32_t **ticks = &flashes->ticks[instrument->number];
    return *ticks = *ticks ? *ticks : xcalloc(instrument->flash_count, sizeof **ticks);
}

/* 0 if it is not known. */
static uint32_t remembered(const struct flashes *flashes,
                           const struct instrument_config *instrument, size_t index)
{
    const uint32_t *ticks = flashes->ticks[instrument->number];
    nanos max = (instrument->flash->max_time + TICK_NS / 2) / TICK_NS;
    return ticks ? (uint32_t)MIN(ticks[index], max) : 0;
}

/* The file. */

static void read_file(struct flashes *flashes)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    FOR_SECTIONS (section, state_read(flashes->config, FILE_NAME, &arena, &own), "instrument") {
        const struct instrument_config *camera =
            config_find_instrument(flashes->config, section->name);
        struct stored stored;
        if (!keys_read(keys, section, &stored, &arena, &own) ||
            !suits(camera, stored.configured_ns, stored.flash_ns.count))
            continue;
        for (size_t i = 0; i < stored.flash_ns.count; i++)
            ticks_of(flashes, camera)[i] = stored.flash_ns.items[i] / TICK_NS;
    }
    if (own.errors) {
        unsigned line;
        const char *text = diag_first_error(&own, &line);
        log_warning("cannot use line %u of %s: %.*s; cameras will find their flashes anew", line,
                    own.file, (int)strcspn(text, ";"), text);
    }
    diag_clear(&own);
    arena_free(&arena);
}

static char *print_all(const struct flashes *flashes)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out, "[state]\nversion = %d\n", STATE_VERSION);
    FOR_INSTRUMENTS (each, flashes->config) {
        if (!flashes->ticks[each->number])
            continue;
        fprintf(out, "[instrument %s]\nconfigured_ns = %u\nflash_ns =", each->name,
                (unsigned)each->flash->first);
        for (size_t i = 0; i < each->flash_count; i++)
            fprintf(out, " %u", (unsigned)(remembered(flashes, each, i) * TICK_NS));
        fputc('\n', out);
    }
    fclose(out);
    return text;
}

static void write_draft(void *context)
{
    struct flashes *flashes = context;
    flashes->error = state_write(flashes->draft_config, FILE_NAME, flashes->draft) ? 0 : errno;
}

static void on_written(void *context);

static void begin_write(void *context)
{
    struct flashes *flashes = context;
    flashes->changed = false;
    if (!flashes->config->state_dir) {
        disk_clear_fault(&flashes->disk);
        return;
    }
    char *path = state_path(flashes->config, FILE_NAME);
    disk_write_begins(&flashes->disk, path);
    free(path);
    flashes->delay = MIN(2 * flashes->delay, MAX_DELAY);
    flashes->draft = print_all(flashes);
    flashes->draft_config = config_retain(flashes->config);
    loop_offload(flashes->loop, WORK_STATE, write_draft, on_written, flashes);
}

static void mark_changed(struct flashes *flashes)
{
    flashes->changed = flashes->saves;
    if (flashes->changed && !flashes->draft)
        timer_no_later_than(flashes->timer, clock_now() + flashes->delay);
}

static void forget_all(struct flashes *flashes)
{
    for (uint32_t i = 0; i < flashes->config->instrument_span; i++)
        free(flashes->ticks[i]);
    free(flashes->ticks);
    config_release(flashes->config);
}

static void finish(struct flashes *flashes)
{
    timer_at(flashes->timer, NEVER);
    if (flashes->changed && !flashes->draft)
        begin_write(flashes);
    if (flashes->draft)
        return;
    forget_all(flashes);
    disk_status_destroy(&flashes->disk);
    timer_free(flashes->timer);
    free(flashes);
}

static void on_written(void *context)
{
    struct flashes *flashes = context;
    disk_write_ends(&flashes->disk, flashes->error ? strerror(flashes->error) : NULL);
    config_release(flashes->draft_config);
    free(flashes->draft);
    flashes->draft = NULL;
    if (flashes->freed)
        finish(flashes);
    else if (flashes->error)
        timer_after(flashes->timer, MIN(flashes->delay, MAX_RETRY_DELAY));
    else if (flashes->changed)
        mark_changed(flashes);
}

struct flashes *flashes_new(struct loop *loop, bool saves)
{
    struct flashes *flashes = NEW(struct flashes);
    *flashes = (struct flashes){.loop = loop,
                                .saves = saves,
                                .delay = FIRST_DELAY,
                                .timer = timer_new(loop, begin_write, flashes),
                                .disk = {"state_dir", "a restart may have to find flashes anew"}};
    disk_status_init(&flashes->disk, loop);
    return flashes;
}

void flashes_configure(struct flashes *flashes, struct config *config)
{
    struct config *old = flashes->config;
    uint32_t **ticks = xcalloc(config->instrument_span, sizeof *ticks);
    bool differs = false;
    for (uint32_t i = 0; old && i < old->instrument_span; i++) {
        if (!flashes->ticks[i])
            continue;
        const struct instrument_config *before = old->instruments[i];
        const struct instrument_config *camera = config_find_instrument(config, before->name);
        bool stays = suits(camera, before->flash->first, before->flash_count);
        differs |= !stays || !old->state_dir || !config->state_dir ||
                   strcmp(old->state_dir, config->state_dir) != 0;
        if (stays) {
            ticks[camera->number] = flashes->ticks[i];
            flashes->ticks[i] = NULL;
        }
    }
    if (old)
        forget_all(flashes);
    flashes->config = config_retain(config);
    flashes->ticks = ticks;
    if (!old)
        read_file(flashes);
    if (differs)
        mark_changed(flashes);
}

void flashes_free(struct flashes *flashes)
{
    flashes->freed = true;
    flashes->changed |= !flashes->draft && flashes->error;
    finish(flashes);
}

/* The cameras. */

void flashes_recall(const struct flashes *flashes, const struct instrument_config *instrument,
                    void *state)
{
    struct flash_state *flash = state;
    for (size_t i = 0; adjusts(instrument) && i < instrument->flash_count; i++)
        if (!flash[i].ticks)
            flash[i].ticks = flash[i].good_ticks = remembered(flashes, instrument, i);
}

void flashes_note(struct flashes *flashes, const struct instrument_config *instrument,
                  const void *state)
{
    const struct flash_state *flash = state;
    for (size_t i = 0; adjusts(instrument) && i < instrument->flash_count; i++) {
        if (!flash[i].good_ticks || flash[i].good_ticks == remembered(flashes, instrument, i))
            continue;
        ticks_of(flashes, instrument)[i] = flash[i].good_ticks;
        mark_changed(flashes);
    }
}

nanos flashes_longest(const struct flashes *flashes, const struct instrument_config *instrument)
{
    nanos longest = 0;
    if (!instrument->flash)
        return NEVER;
    for (size_t i = 0; i < instrument->flash_count; i++) {
        nanos flash = (nanos)remembered(flashes, instrument, i) * TICK_NS;
        longest = MAX(longest, flash ? flash : instrument->flash->first);
    }
    return longest;
}
