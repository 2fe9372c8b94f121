/* [cycle] sections. A cycle takes an instrument's number, and has channels only if it asks for
 * them. */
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
    const char *steps, *results, *results_dir;
    uint32_t number, first_channel;
    bool overlap, channels;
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
    {KEY(struct settings, overlap, key_flag), .fallback = "no",
     .doc = "Steps on different drivers may run at once"},
    {KEY(struct settings, power, key_choice), CHOICES("leave", "cycle"), .fallback = "leave",
     .doc = "`cycle` switches device power on before it, and off after it"},
    {KEY(struct settings, results, key_path),
     .doc = "A file to which a line is added for each step"},
    {KEY(struct settings, results_dir, key_path),
     .doc = "A folder that gets a file of those lines for each run"},
    {KEY(struct settings, channels, key_flag), .fallback = "no",
     .doc = "Gives it the channels `runs`, `progress`, `failed` and `duration`"},
    {KEY(struct settings, number, key_integer), .max = MAX_INSTRUMENTS - 1,
     .doc = "Pins its number, which it takes among those of the instruments"},
    {KEY(struct settings, first_channel, key_integer), .max = MAX_CHANNELS - 1,
     .doc = "Pins the numbers of its channels"},
    {0},
};

static void check_results_folder(struct loader *loader, const struct cycle_config *cycle)
{
    char *path = xstrdup(cycle->results);
    const char *folder = dirname(path);
    struct stat status;
    if (stat(folder, &status) != 0 || !S_ISDIR(status.st_mode))
        diag_warning(loader->diag, section_line(cycle->source->section, "results"),
                     "results: there is no folder %s, so no line can be written; make it", folder);
    free(path);
}

static void make_channels(struct arena *arena, struct source_config *source)
{
    static const struct {
        const char *suffix, *unit, *description;
    } parts[CYCLE_CHANNELS] = {
        [CYCLE_RUNS] = {"runs", "", "Complete runs since the gateway started"},
        [CYCLE_PROGRESS] = {"progress", "", "Of the latest run, from 0 to 1"},
        [CYCLE_FAILED] = {"failed", "", "Steps of the last run that failed"},
        [CYCLE_DURATION] = {"duration", "s", "Of the last complete run"}};
    source->channel_count = CYCLE_CHANNELS;
    source->channels = arena_alloc(arena, CYCLE_CHANNELS, sizeof *source->channels);
    for (size_t i = 0; i < CYCLE_CHANNELS; i++) {
        struct channel_config *channel = &source->channels[i];
        *channel = plain_channel;
        channel->name = arena_printf(arena, "%s.%s", source->name, parts[i].suffix);
        channel->unit = parts[i].unit;
        channel->description = parts[i].description;
    }
}

bool load_cycle(struct loader *loader, struct source_config *source)
{
    struct arena *arena = &loader->config->arena;
    struct settings settings = {.number = source->number};
    bool good = keys_read(cycle_keys, source->section, &settings, arena, loader->diag);
    keys_refuse_unknown((const struct key *[]){cycle_keys, NULL}, source->section, loader->diag);
    struct cycle_config *cycle = source->settings = arena_alloc(arena, 1, sizeof *cycle);
    *cycle = (struct cycle_config){.source = source,
                                   .results = settings.results,
                                   .results_dir = settings.results_dir,
                                   .overlap = settings.overlap,
                                   .step_list = settings.steps,
                                   .switches_power = settings.power == CYCLE_POWER};
    source->number = settings.number;
    source->period = settings.period;
    source->origin = "a cycle";
    /* A cycle outlives every reload that keeps its name, and itself sees to what has changed. */
    source->fingerprint = hash_text(HASH_START, source->origin);
    if (settings.channels)
        make_channels(arena, source);
    else if (section_find(source->section, "first_channel"))
        diag_warning(
            loader->diag, section_line(source->section, "first_channel"),
            "first_channel: the cycle has no channels; remove this, or add channels = yes");
    if (settings.results)
        check_results_folder(loader, cycle);
    return good;
}

void print_cycle_plan(const struct source_config *source, FILE *out)
{
    const struct cycle_config *cycle = source->settings;
    fprintf(out, "cycle %s (instrument %u): %u step%s, takes %.3f s, ", source->name,
            source->number, source->step_count, source->step_count == 1 ? "" : "s",
            to_seconds(cycle->duration));
    if (source->period == NEVER)
        fputs("manual\n", out);
    else
        fprintf(out, "period %.6g s\n", to_seconds(source->period));
}

/* The steps of one cycle, as they are found. */
struct step_list {
    struct loader *loader;
    unsigned line;
    const struct source_config **steps;
    uint32_t count; /* goes on beyond MAX_CYCLE_STEPS, though no more are kept */
};

/* A waveform keeps time with the wall clock. */
static bool can_be_a_step(const struct source_config *source)
{
    return source->instrument && !source->instrument->type->own_period;
}

static void add_step(struct step_list *list, const struct source_config *source)
{
    if (list->count < MAX_CYCLE_STEPS)
        list->steps[list->count] = source;
    list->count++;
}

static const struct source_config *named_step(struct step_list *list, const char *name)
{
    struct loader *loader = list->loader;
    const struct source_config *source = config_find_source(loader->config, name);
    if (source && can_be_a_step(source))
        return source;
    if (source)
        diag_error(loader->diag, list->line,
                   "steps: %s is a %s, which keeps its own time; leave it out", name,
                   source->type_name);
    else if (!name_index_find(&loader->broken_sources, name))
        diag_error(loader->diag, list->line,
                   "steps: there is no [instrument %.70s]; add it, or correct the name", name);
    return NULL;
}

/* Adds those between two indexes of sources whose names match. Returns whether there were any. */
static bool add_matching(struct step_list *list, const char *pattern, unsigned first, unsigned last)
{
    const struct config *config = list->loader->config;
    uint32_t before = list->count;
    for (uint32_t i = 0; i < config->source_count; i++) {
        const struct source_config *source = config->sources[i];
        if (can_be_a_step(source) && i >= first && i <= last &&
            fnmatch(pattern, source->name, 0) == 0)
            add_step(list, source);
    }
    return list->count > before;
}

static void add_range(struct step_list *list, const char *from, const char *to)
{
    const struct source_config *first = named_step(list, from), *last = named_step(list, to);
    if (first && last && !add_matching(list, "*", first->index, last->index))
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
        const struct source_config *source = named_step(list, word);
        if (source)
            add_step(list, source);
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
static bool find_steps(struct loader *loader, struct source_config *cycle)
{
    struct step_list list = {loader, section_line(cycle->section, "steps"),
                             xcalloc(MAX_CYCLE_STEPS, sizeof(void *)), 0};
    list_steps(&list, ((const struct cycle_config *)cycle->settings)->step_list);
    bool good = list.count && list.count <= MAX_CYCLE_STEPS;
    if (good) {
        cycle->step_count = list.count;
        cycle->steps = memcpy(arena_alloc(&loader->config->arena, list.count, sizeof(void *)),
                              list.steps, list.count * sizeof(void *));
    } else if (list.count || !loader->diag->errors) {
        diag_error(loader->diag, list.line, "steps: a cycle has from 1 to %d of them",
                   MAX_CYCLE_STEPS);
    }
    free(list.steps);
    return good;
}

/* An instrument in several cycles is read at least as often as the quickest of them runs. */
static void take_over_period(struct config *config, struct instrument_config *step, nanos period)
{
    step->period = step->in_a_cycle ? MIN(step->period, period) : period;
    step->in_a_cycle = true;
    config->numbered[step->number]->period = step->period;
}

static void adopt_steps(struct config *config, struct cycle_config *cycle)
{
    struct source_config *source = cycle->source;
    source->driver = source->steps[0]->driver;
    for (uint32_t i = 0; i < source->step_count; i++) {
        struct instrument_config *step = source->steps[i]->instrument;
        cycle->uses_driver[step->place.driver] = true;
        cycle->uses_driver[step->light_source.driver] = true;
        take_over_period(config, step, source->period);
    }
}

/* What on this driver needs its power between cycles; or NULL. */
static const char *need_for_power(struct config *config, const struct driver_config *driver,
                                  const bool *is_step)
{
    if (driver->power == POWER_ON)
        return "has power = on; remove that";
    FOR_INSTRUMENTS (each, config) {
        if (each->place.driver != driver->number && each->light_source.driver != driver->number)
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

static void take_over_power(struct loader *loader, const struct cycle_config *cycle)
{
    struct config *config = loader->config;
    bool *is_step = xcalloc(config->instrument_span, sizeof *is_step);
    for (uint32_t i = 0; i < cycle->source->step_count; i++)
        is_step[cycle->source->steps[i]->number] = true;
    for (uint32_t i = 0; i < config->driver_span; i++) {
        if (!cycle->uses_driver[i])
            continue;
        const char *need = need_for_power(config, config->drivers[i], is_step);
        if (need)
            diag_error(loader->diag, section_line(cycle->source->section, "power"),
                       "power: driver %s %s, or leave the power alone", config->drivers[i]->name,
                       need);
        config->drivers[i]->power_is_cycled = true;
    }
    free(is_step);
}

void link_cycles(struct loader *loader)
{
    struct config *config = loader->config;
    struct cycle_config **last = &loader->cycles;
    uint32_t steps = 0;
    for (uint32_t i = 0; i < config->instrument_span && steps <= MAX_STEPS_OF_ALL_CYCLES; i++) {
        struct source_config *source = config->numbered[i];
        if (!source || source->kind->load != load_cycle || !find_steps(loader, source))
            continue;
        struct cycle_config *cycle = *last = source->settings;
        last = &cycle->next;
        steps += source->step_count;
        if (steps > MAX_STEPS_OF_ALL_CYCLES)
            diag_error(loader->diag, section_line(source->section, "steps"),
                       "steps: all cycles together have more than %d steps; use fewer or shorter "
                       "ones",
                       MAX_STEPS_OF_ALL_CYCLES);
        adopt_steps(config, cycle);
        if (cycle->switches_power)
            take_over_power(loader, cycle);
    }
}
