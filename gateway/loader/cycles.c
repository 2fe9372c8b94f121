/* [cycle] sections. A cycle takes an instrument's number, and has no channels. */
#include <fnmatch.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "gateway/loader/loader.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define RANGE "..."
enum { MAX_CYCLE_STEPS = 65536, MAX_STEPS_OF_ALL_CYCLES = 4000000 };

struct settings {
    const char *steps, *results;
    uint32_t number;
    nanos period;
    enum { LEAVE_POWER, CYCLE_POWER } power;
};

const struct key cycle_keys[] = {
    {KEY(struct settings, steps, key_text), .required = true,
     .doc = "The instruments to measure, in order: names, patterns such as `row*`, and ranges such "
            "as `first ... last`"},
    {KEY(struct settings, period, key_duration), .fallback = "1s", CHOICES("manual"),
     .max = YEAR_SECONDS,
     .doc = "From one start to the next. It replaces the periods of its steps"},
    {KEY(struct settings, power, key_choice), CHOICES("leave", "cycle"), .fallback = "leave",
     .doc = "`cycle` switches device power on before it, and off after it"},
    {KEY(struct settings, results, key_path),
     .doc = "A file to which a line is added for each step"},
    {KEY(struct settings, number, key_integer), .max = MAX_INSTRUMENTS - 1,
     .doc = "Pins its number, which it takes among those of the instruments"},
    {0},
};

static const struct instrument_type type_cycle = {.name = "cycle"};

static void check_results_folder(struct loader *loader, const struct instrument_config *cycle)
{
    char *path = xstrdup(cycle->cycle->results);
    const char *folder = dirname(path);
    struct stat status;
    if (stat(folder, &status) != 0 || !S_ISDIR(status.st_mode))
        diag_warning(loader->diag, section_line(cycle->section, "results"),
                     "results: there is no folder %s, so no line can be written; make it", folder);
    free(path);
}

bool read_cycle(struct loader *loader, struct instrument_config *cycle)
{
    struct arena *arena = &loader->config->arena;
    struct settings *settings = cycle->settings = arena_alloc(arena, 1, sizeof *settings);
    settings->number = cycle->number;
    bool good = keys_read(cycle_keys, cycle->section, settings, arena, loader->diag);
    keys_refuse_unknown((const struct key *[]){cycle_keys, NULL}, cycle->section, loader->diag);
    cycle->type = &type_cycle;
    cycle->type_name = type_cycle.name;
    cycle->number = settings->number;
    cycle->period = settings->period;
    cycle->cycle = arena_alloc(arena, 1, sizeof *cycle->cycle);
    cycle->cycle->results = settings->results;
    if (settings->results)
        check_results_folder(loader, cycle);
    return good;
}

/* The steps of one cycle, as they are found. */
struct step_list {
    struct loader *loader;
    unsigned line;
    const struct instrument_config **steps;
    uint32_t count; /* goes on beyond MAX_CYCLE_STEPS, though no more are kept */
};

/* A waveform keeps time with the wall clock. */
static bool can_be_a_step(const struct instrument_config *instrument)
{
    return !instrument->cycle && !instrument->type->own_period;
}

static void add_step(struct step_list *list, const struct instrument_config *instrument)
{
    if (list->count < MAX_CYCLE_STEPS)
        list->steps[list->count] = instrument;
    list->count++;
}

static const struct instrument_config *named_step(struct step_list *list, const char *name)
{
    struct loader *loader = list->loader;
    const struct instrument_config *instrument = config_find_instrument(loader->config, name);
    if (instrument && can_be_a_step(instrument))
        return instrument;
    if (instrument)
        diag_error(loader->diag, list->line,
                   "steps: %s is a %s, which keeps its own time; leave it out", name,
                   instrument->type_name);
    else if (!name_index_find(&loader->broken_sources, name))
        diag_error(loader->diag, list->line,
                   "steps: there is no [instrument %.70s]; add it, or correct the name", name);
    return NULL;
}

/* Adds those between two lines of the file whose names match. Returns whether there were any. */
static bool add_matching(struct step_list *list, const char *pattern, unsigned first, unsigned last)
{
    const struct config *config = list->loader->config;
    uint32_t before = list->count;
    for (uint32_t i = 0; i < config->source_count; i++) {
        const struct instrument_config *instrument = config->sources[i]->instrument;
        if (instrument && can_be_a_step(instrument) && instrument->section->line >= first &&
            instrument->section->line <= last && fnmatch(pattern, instrument->name, 0) == 0)
            add_step(list, instrument);
    }
    return list->count > before;
}

static void add_range(struct step_list *list, const char *from, const char *to)
{
    const struct instrument_config *first = named_step(list, from), *last = named_step(list, to);
    if (first && last && !add_matching(list, "*", first->section->line, last->section->line))
        diag_error(list->loader->diag, list->line,
                   "steps: %s comes before %s in the file; a range runs forwards", to, from);
}

static void add_word(struct step_list *list, const char *word)
{
    struct loader *loader = list->loader;
    if (strcmp(word, RANGE) == 0) {
        diag_error(loader->diag, list->line,
                   "steps: a range needs a name at each end; write FIRST " RANGE " LAST");
    } else if (!strpbrk(word, "*?[")) {
        const struct instrument_config *instrument = named_step(list, word);
        if (instrument)
            add_step(list, instrument);
    } else if (!add_matching(list, word, 0, UINT32_MAX) && !loader->broken_sources.count) {
        diag_error(loader->diag, list->line,
                   "steps: no instrument matches %.70s; correct the pattern", word);
    }
}

static void list_steps(struct step_list *list, const char *text)
{
    char *copy = xstrdup(text), *rest = NULL;
    const char *word = strtok_r(copy, " ,", &rest);
    while (word && list->count <= MAX_CYCLE_STEPS) {
        const char *next = strtok_r(NULL, " ,", &rest), *last = NULL;
        if (next && strcmp(next, RANGE) == 0 && (last = strtok_r(NULL, " ,", &rest)))
            add_range(list, word, last);
        else
            add_word(list, word);
        word = last ? strtok_r(NULL, " ,", &rest) : next;
    }
    free(copy);
}

/* False if it has none, or too many. */
static bool find_steps(struct loader *loader, struct instrument_config *cycle)
{
    const struct settings *settings = cycle->settings;
    struct step_list list = {loader, section_line(cycle->section, "steps"),
                             xcalloc(MAX_CYCLE_STEPS, sizeof(void *)), 0};
    list_steps(&list, settings->steps);
    bool good = list.count && list.count <= MAX_CYCLE_STEPS;
    if (good) {
        cycle->cycle->step_count = list.count;
        cycle->cycle->steps =
            memcpy(arena_alloc(&loader->config->arena, list.count, sizeof(void *)), list.steps,
                   list.count * sizeof(void *));
    } else if (list.count || !loader->diag->errors) {
        diag_error(loader->diag, list.line, "steps: a cycle has from 1 to %d of them",
                   MAX_CYCLE_STEPS);
    }
    free(list.steps);
    return good;
}

/* An instrument in several cycles is read at least as often as the quickest of them runs. */
static void take_over_period(struct config *config, const struct instrument_config *cycle,
                             uint32_t number)
{
    struct instrument_config *step = config->instruments[number];
    step->period = step->in_a_cycle ? MIN(step->period, cycle->period) : cycle->period;
    step->in_a_cycle = true;
    config->sources[step->as_source->index]->period = step->period;
}

static void adopt_steps(struct config *config, struct instrument_config *cycle)
{
    static const char *const no_matter[] = {"number", "period", "steps", NULL};
    cycle->driver = cycle->cycle->steps[0]->driver;
    cycle->place = cycle->source = (struct place){.driver = (uint16_t)cycle->driver->number};
    cycle->fingerprint = section_hash(HASH_START, cycle->section, no_matter);
    for (uint32_t i = 0; i < cycle->cycle->step_count; i++) {
        const struct instrument_config *step = cycle->cycle->steps[i];
        uint64_t meaning[] = {step->fingerprint, step->place.driver, step->source.driver};
        cycle->fingerprint = hash_bytes(cycle->fingerprint, meaning, sizeof meaning);
        cycle->cycle->uses_driver[step->place.driver] = true;
        cycle->cycle->uses_driver[step->source.driver] = true;
        take_over_period(config, cycle, step->number);
    }
}

/* What on this driver needs its power between cycles; or NULL. */
static const char *need_for_power(struct config *config, const struct driver_config *driver,
                                  const bool *is_step)
{
    if (driver->power == POWER_ON)
        return "has power = on; remove that";
    FOR_INSTRUMENTS (each, config) {
        if (each->cycle ||
            (each->place.driver != driver->number && each->source.driver != driver->number))
            continue;
        if (each->has_outputs)
            return arena_printf(&config->arena,
                                "has %s, whose outputs would be lost; move it to another driver",
                                each->name);
        if (!is_step[each->number])
            return arena_printf(&config->arena,
                                "also serves %s, which is not in this cycle; add it to steps",
                                each->name);
    }
    return NULL;
}

static void take_over_power(struct loader *loader, const struct instrument_config *cycle)
{
    struct config *config = loader->config;
    bool *is_step = xcalloc(config->instrument_span, sizeof *is_step);
    for (uint32_t i = 0; i < cycle->cycle->step_count; i++)
        is_step[cycle->cycle->steps[i]->number] = true;
    for (uint32_t i = 0; i < config->driver_span; i++) {
        if (!cycle->cycle->uses_driver[i])
            continue;
        const char *need = need_for_power(config, config->drivers[i], is_step);
        if (need)
            diag_error(loader->diag, section_line(cycle->section, "power"),
                       "power: driver %s %s, or leave the power alone", config->drivers[i]->name,
                       need);
        config->drivers[i]->power_is_cycled = true;
    }
    free(is_step);
}

void link_cycles(struct loader *loader)
{
    struct config *config = loader->config;
    uint32_t steps = 0;
    for (uint32_t i = 0; i < config->instrument_span; i++) {
        struct instrument_config *cycle = config->instruments[i];
        if (!cycle || !cycle->cycle)
            continue;
        if (steps > MAX_STEPS_OF_ALL_CYCLES || !find_steps(loader, cycle)) {
            config->instruments[i] = NULL;
            continue;
        }
        steps += cycle->cycle->step_count;
        if (steps > MAX_STEPS_OF_ALL_CYCLES)
            diag_error(loader->diag, section_line(cycle->section, "steps"),
                       "steps: all cycles together have more than %d steps; use fewer or shorter "
                       "ones",
                       MAX_STEPS_OF_ALL_CYCLES);
        adopt_steps(config, cycle);
        if (((const struct settings *)cycle->settings)->power == CYCLE_POWER)
            take_over_power(loader, cycle);
    }
}
