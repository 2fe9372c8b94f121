#include "cli/import/draft.h"

#include <stdlib.h>
#include <string.h>

#include "cli/import/layout.h"
#include "gateway/base/text.h"
#include "proto/names.h"

enum {
    MAX_STEP_NAME =
        MAX_NAME - (sizeof ".16.bearing_x" - 1), /* leaves room for a channel's suffix */
    BATCH = 100,                                 /* steps that the loader is asked about at once */
    MAX_CLASHES = 100, /* steps that are left out for another's sake; each costs a whole check */
};

struct verdict {
    const char *complaint; /* the loader's first, or NULL */
    unsigned line;
};

/* If the text is good, each of `steps` gets its number of channels. */
static struct verdict judge(struct draft *draft, const char *text, struct draft_step *const *steps,
                            size_t count)
{
    struct diag diag = {.file = ""};
    struct config *config = config_parse(text, strlen(text), draft->catalogue, &diag);
    struct verdict verdict = {0};
    if (diag.errors)
        verdict.complaint =
            arena_printf(&draft->arena, "%s", diag_first_error(&diag, &verdict.line));
    for (size_t i = 0; config && i < count; i++)
        steps[i]->channel_count = config->instruments[i]->channel_count;
    config_release(config);
    diag_clear(&diag);
    return verdict;
}

static const char *unique_name(struct draft *draft, const char *wanted)
{
    char *name = arena_alloc(&draft->arena, MAX_STEP_NAME + 1, 1);
    /* Dots alone would read as a range of steps. */
    const char *plain =
        plain_name(&draft->arena, wanted, wanted[strspn(wanted, ".")] ? "-.:+" : "");
    name_shorten(plain, MAX_STEP_NAME, name);
    unsigned *repeats = name_index_find(&draft->names, name);
    while (repeats && name_index_find(&draft->names, name))
        name_shorten(arena_printf(&draft->arena, "%s_%u", plain, ++*repeats + 1), MAX_STEP_NAME,
                     name);
    return name;
}

static void leave_out(struct draft *draft, struct draft_step *step, const char *why)
{
    char *note = arena_printf(&draft->arena, "step '%.70s' is not carried over: %.300s",
                              step->script_name, why);
    text_make_printable(note);
    remarks_add(draft->remarks, DIAG_WARNING, step->line, why, "%s", note);
    step->obstacle = note;
}

static const char *complaint_about(struct draft *draft, struct draft_step *const *steps,
                                   size_t count)
{
    char *text = layout_steps(steps, count);
    const char *complaint = judge(draft, text, steps, count).complaint;
    free(text);
    return complaint;
}

/* A fault may lie between two steps, so a step is left out here only if it fails alone. */
static void leave_out_refused(struct draft *draft)
{
    for (struct draft_step *step = draft->first; step;) {
        struct draft_step *batch[BATCH];
        size_t count = 0;
        for (; step && count < BATCH; step = step->next)
            if (!step->obstacle)
                batch[count++] = step;
        if (!count || !complaint_about(draft, batch, count))
            continue;
        for (size_t i = 0; i < count; i++) {
            const char *complaint = complaint_about(draft, &batch[i], 1);
            if (complaint)
                leave_out(draft, batch[i], complaint);
        }
    }
}

static void remark_on_names(struct draft *draft)
{
    for (const struct draft_step *step = draft->first; step; step = step->next)
        if (!step->obstacle && strcmp(step->name, step->script_name) != 0)
            remarks_add(draft->remarks, DIAG_NOTE, step->line, "renamed",
                        "step '%.100s' is named %s, to be short, plain and unique; a results file "
                        "keeps the script's name",
                        step->script_name, step->name);
}

void draft_add(struct draft *draft, struct draft_step step)
{
    struct draft_step *kept = arena_alloc(&draft->arena, 1, sizeof *kept);
    *kept = step;
    *(draft->last ? &draft->last->next : &draft->first) = kept;
    draft->last = kept;
    if (step.obstacle) {
        leave_out(draft, kept, step.obstacle);
        return;
    }
    kept->keys = arena_printf(&draft->arena, "%s", step.keys);
    kept->name = unique_name(draft, step.script_name);
    name_index_add(&draft->names, kept->name, arena_alloc(&draft->arena, 1, sizeof(unsigned)));
}

static bool lacks_base(const struct imported_driver *driver)
{
    return driver && !driver->base && driver->relay->is_crate;
}

/* Only a later step may show that an address is a crate's. */
static void leave_out_unplaced(struct draft *draft)
{
    for (struct draft_step *step = draft->first; step; step = step->next)
        if (!step->obstacle && (lacks_base(step->driver) || lacks_base(step->source_driver)))
            leave_out(draft, step, "its socket has no base, though other steps show a crate there");
}

struct size {
    size_t steps, channels, drivers;
};

static bool newly_used(struct imported_driver *driver)
{
    bool is_new = driver && !driver->used;
    if (is_new)
        driver->used = true;
    return is_new;
}

/* Marks the drivers that are used. Returns the first step that one gateway cannot hold, or NULL. */
static const struct draft_step *measure(struct draft *draft, struct size *size)
{
    const struct draft_step *too_much = NULL;
    *size = (struct size){0};
    for (struct imported_driver *driver = draft->drivers.first; driver; driver = driver->next)
        driver->used = false;
    for (const struct draft_step *step = draft->first; step; step = step->next) {
        if (step->obstacle)
            continue;
        size->steps++;
        size->channels += step->channel_count;
        size->drivers += newly_used(step->driver);
        size->drivers += newly_used(step->source_driver);
        /* The cycle takes an instrument's number too. */
        if (!too_much && (size->steps >= MAX_INSTRUMENTS || size->channels > MAX_CHANNELS ||
                          size->drivers > MAX_DRIVERS))
            too_much = step;
    }
    return too_much;
}

static bool fits_a_gateway(struct draft *draft, struct diag *diag)
{
    struct size size;
    const struct draft_step *too_much = measure(draft, &size);
    if (too_much)
        return diag_error(
            diag, too_much->line,
            "the script needs %zu channels, %zu instruments and %zu drivers, and one "
            "gateway holds %d, %d and %d; split it, before this step at the latest and "
            "best between relays, repeat its default: steps and lasting settings in "
            "each part, and run a gateway for each",
            size.channels, size.steps + 1, size.drivers, MAX_CHANNELS, MAX_INSTRUMENTS,
            MAX_DRIVERS);
    return size.steps || diag_error(diag, 1,
                                    "no step of this file can be carried over; give an Acquisifier "
                                    "script with acquire: steps");
}

char *draft_finish(struct draft *draft, struct diag *diag)
{
    leave_out_unplaced(draft);
    leave_out_refused(draft);
    for (int clashes = 0; fits_a_gateway(draft, diag); clashes++) {
        struct cycle_plan cycle = plan_cycle(draft, unique_name(draft, "script"));
        char *text = layout_whole(draft, &cycle);
        struct verdict verdict = judge(draft, text, NULL, 0);
        if (!verdict.complaint) {
            remark_on_names(draft);
            remark_on_cycle(draft, &cycle);
            return text;
        }
        struct draft_step *step = layout_step_at(draft, text, verdict.line);
        free(text);
        if (!step || clashes == MAX_CLASHES) {
            diag_error(diag, step ? step->line : 1,
                       "the steps do not go together; correct the script: %s", verdict.complaint);
            break;
        }
        leave_out(draft, step, verdict.complaint);
    }
    return NULL;
}

void draft_free(struct draft *draft)
{
    drivers_free(&draft->drivers);
    name_index_free(&draft->names);
    arena_free(&draft->arena);
}
