/* What operators have set, as text that names things: so it outlives a reload, and in the state
 * folder a restart. docs/running.md gives the format. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/engine/private.h"
#include "gateway/state/state.h"

struct stored {
    uint32_t version, outputs, configured;
    bool stopped, power_off;
    struct integer_list sockets_off;
};

static const struct key keys[] = {
    {KEY(struct stored, version, key_integer)},
    {KEY(struct stored, stopped, key_flag)},
    {KEY(struct stored, power_off, key_flag)},
    {KEY(struct stored, sockets_off, key_integers), .min = 1, .max = SOCKET_COUNT},
    {KEY(struct stored, outputs, key_integer), .max = 15},
    {KEY(struct stored, configured, key_integer), .max = 15},
    {0},
};

struct save {
    struct engine *engine;
    char *path, *text;
    int error;
};

static uint8_t *held_by(struct engine *engine, const struct instrument_config *instrument)
{
    return &engine->switches.drivers[instrument->place.driver].held[instrument->place.device];
}

static void print_driver(FILE *out, const struct driver_config *driver,
                         const struct driver_switches *switches)
{
    if (!switches->power_off && !switches->sockets_off)
        return;
    fprintf(out, "[driver %s]\npower_off = %s\n", driver->name, switches->power_off ? "yes" : "no");
    if (!switches->sockets_off)
        return;
    fputs("sockets_off =", out);
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (switches->sockets_off & 1u << socket)
            fprintf(out, " %u", socket);
    fputc('\n', out);
}

char *switches_print(struct engine *engine)
{
    const struct config *config = engine->config;
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    fprintf(out, "[state]\nversion = %d\nstopped = %s\n", STATE_VERSION,
            engine->switches.stopped ? "yes" : "no");
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            print_driver(out, config->drivers[i], &engine->switches.drivers[i]);
    for (uint32_t i = 0; i < config->instrument_span; i++) {
        const struct instrument_config *instrument = config->instruments[i];
        if (instrument && instrument->has_outputs &&
            *held_by(engine, instrument) != instrument->outputs)
            fprintf(out, "[instrument %s]\noutputs = %u\nconfigured = %u\n", instrument->name,
                    *held_by(engine, instrument), instrument->outputs);
    }
    fclose(out);
    return text;
}

static void restore_section(struct engine *engine, const struct section *section,
                            const struct stored *stored)
{
    const struct driver_config *driver = config_find_driver(engine->config, section->name);
    const struct instrument_config *instrument =
        config_find_instrument(engine->config, section->name);
    if (strcmp(section->kind, "state") == 0) {
        engine->switches.stopped = stored->stopped;
    } else if (strcmp(section->kind, "driver") == 0 && driver) {
        struct driver_switches *switches = &engine->switches.drivers[driver->number];
        switches->power_off = stored->power_off;
        for (size_t i = 0; i < stored->sockets_off.count; i++)
            switches->sockets_off |= (uint16_t)(1u << stored->sockets_off.items[i]);
    } else if (strcmp(section->kind, "instrument") == 0 && instrument && instrument->has_outputs &&
               stored->configured == instrument->outputs) { /* a later edit of the file wins */
        *held_by(engine, instrument) = (uint8_t)stored->outputs;
    }
}

static void restore_sections(struct engine *engine, struct section *sections, struct arena *arena,
                             struct diag *diag)
{
    const struct config *config = engine->config;
    memset(engine->switches.drivers, 0, sizeof engine->switches.drivers);
    for (uint32_t i = 0; i < config->instrument_span; i++)
        if (config->instruments[i] && config->instruments[i]->has_outputs)
            *held_by(engine, config->instruments[i]) = config->instruments[i]->outputs;
    for (struct section *section = sections; section; section = section->next) {
        struct stored stored = {0};
        if (keys_read(keys, section, &stored, arena, diag))
            restore_section(engine, section, &stored);
        keys_refuse_unknown((const struct key *[]){keys, NULL}, section, diag);
    }
}

void switches_restore(struct engine *engine, const char *text)
{
    struct arena arena = {0};
    struct diag diag = {.file = ""};
    restore_sections(engine, ini_parse(text, strlen(text), &arena, &diag), &arena, &diag);
    diag_clear(&diag);
    arena_free(&arena);
}

bool switches_load(struct engine *engine, struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    struct section *sections = state_read(engine->config, "switches", &arena, &own);
    restore_sections(engine, sections, &arena, &own);
    bool good = state_explain(engine->config, &own, diag);
    arena_free(&arena);
    return good;
}

static void write_file(void *context)
{
    struct save *save = context;
    save->error = file_replace(save->path, save->text, strlen(save->text)) ? 0 : errno;
}

static void begin_save(struct engine *engine);

static void end_save(void *context)
{
    struct save *save = context;
    struct engine *engine = save->engine;
    struct switches *switches = &engine->switches;
    if (save->error && !switches->save_failed)
        log_error("cannot write %s: %s; what operators set will not outlive a restart", save->path,
                  strerror(save->error));
    switches->save_failed = save->error;
    engine->counts.state_write_failures += switches->save_failed;
    for (struct caller *caller; (caller = TAILQ_FIRST(&switches->in_save));)
        caller_end(caller, RESULT_DONE, "");
    free(save->path);
    free(save->text);
    free(save);
    switches->saving = false;
    if (switches->unsaved)
        begin_save(engine);
}

static void begin_save(struct engine *engine)
{
    struct switches *switches = &engine->switches;
    struct save *save = NEW(struct save);
    *save =
        (struct save){engine, state_path(engine->config, "switches"), switches_print(engine), 0};
    for (struct caller *caller; (caller = TAILQ_FIRST(&switches->in_next_save));)
        caller_wait_in(caller, &switches->in_save);
    switches->saving = true;
    switches->unsaved = false;
    loop_offload(engine->loop, WORK_STATE, write_file, end_save, save);
}

void switches_save(struct engine *engine, struct caller *caller)
{
    bool stored = engine->config->state_dir && engine->options.serve;
    if (caller && stored)
        caller_wait_in(caller, &engine->switches.in_next_save);
    else if (caller)
        caller_end(caller, RESULT_DONE, "");
    engine->switches.unsaved = stored;
    if (stored && !engine->switches.saving)
        begin_save(engine);
}
