/* Builds the configuration's text from the converted steps, and checks it with the loader. */
#include <stdlib.h>
#include <string.h>

#include "cli/import/import.h"
#include "cli/import/rules.h"
#include "gateway/base/text.h"
#include "gateway/config/instrument.h"
#include "proto/names.h"

/* How a script's period and its steps that switch power become a [cycle]. */

struct cycle_plan {
    const char *name; /* NULL if the script needs no cycle */
    double period_seconds;
    bool cycles_power;

    /* The steps that force it to differ from the script, or NULL. */
    const struct imported_step *flowmeter, *voltmeter;
};

#define FLOWMETER_SECONDS 120 /* for its sensor to cool */

static const struct imported_step *first_of_type(const struct import_output *output,
                                                 const char *type)
{
    for (const struct imported_step *step = output->first; step; step = step->next)
        if (!step->skip_reason && strcmp(step->type, type) == 0)
            return step;
    return NULL;
}

/* Scripts often leave a power step at the makers' default address, and mean their own driver. */
static const struct imported_driver *first_switched_off(const struct import_output *output)
{
    for (const struct imported_driver *driver = output->drivers.first; driver;
         driver = driver->next)
        if (driver->switched_off && (driver->used || driver->at_default_address))
            return driver;
    return NULL;
}

/* The output's drivers must be marked as used or not. */
static struct cycle_plan plan_cycle(const struct import_output *output, const char *name)
{
    struct cycle_plan plan = {.period_seconds = output->period_seconds};
    if (plan.period_seconds < FLOWMETER_SECONDS &&
        (plan.flowmeter = first_of_type(output, "flowmeter")))
        plan.period_seconds = FLOWMETER_SECONDS;
    if (first_switched_off(output)) {
        plan.voltmeter = first_of_type(output, "voltmeter");
        plan.cycles_power = !plan.voltmeter;
    }
    size_t steps = 0;
    for (const struct imported_step *step = output->first; step; step = step->next)
        steps += !step->skip_reason;
    if (steps > 1 || plan.cycles_power || output->results)
        plan.name = name;
    return plan;
}

static void report_power(struct import_output *output, const struct cycle_plan *plan,
                         const struct imported_driver *driver)
{
    if (plan->cycles_power && driver->used && !driver->switched_off)
        import_messages_add(
            output->messages, DIAG_WARNING, first_switched_off(output)->power_line, "also cycled",
            "the cycle switches the power of all its drivers, but the script never switched "
            "off %s; if other devices depend on it, give its steps a cycle of their own",
            driver->name);
    if (driver->power_line && !driver->used && !(driver->at_default_address && plan->cycles_power))
        import_messages_add(
            output->messages, DIAG_WARNING, driver->power_line, "not switched",
            "the power of %s is not switched, since no step that is carried over uses it",
            driver->name);
}

/* Says where the plan departs from the script. */
static void report_cycle(struct import_output *output, const struct cycle_plan *plan)
{
    if (plan->flowmeter && plan->name)
        import_warning(
            output->messages, plan->flowmeter->line,
            "the period is raised to %d s, so that this flowmeter can cool; to measure the "
            "rest more often, take it out of the cycle's steps",
            FLOWMETER_SECONDS);
    if (plan->voltmeter)
        import_warning(output->messages, first_switched_off(output)->power_line,
                       "the power is not cycled, since %s would lose its logic outputs; to cycle "
                       "it, move that to a driver outside the cycle and set power = cycle",
                       plan->voltmeter->name);
    if (plan->cycles_power)
        import_note(output->messages, first_switched_off(output)->power_line,
                    "this becomes power = cycle: the devices have power only while the cycle runs");
    for (const struct imported_driver *driver = output->drivers.first; driver;
         driver = driver->next)
        report_power(output, plan, driver);
}

/* Formatting the configuration. The caller frees each text. */

#define INSTRUMENT_HEADING "[instrument "

enum { MAX_STEP_LIST = 1000 }; /* bytes; a longer one is written as a range */

static bool has_template(const struct imported_step *step)
{
    return step->template && step->template->name;
}

static void print_step(const struct imported_step *step, FILE *out)
{
    fprintf(out, "\n" INSTRUMENT_HEADING "%s] ; line %u\n", step->name, step->line);
    if (has_template(step))
        template_print_own_keys(step, out);
    else
        fprintf(out, "type = %s\n%s", step->type, step->keys);
    if (strcmp(step->name, step->script_name) != 0) {
        char name[MAX_DESCRIPTION + 1];
        text_make_printable(text_format(name, sizeof name, "%s", step->script_name));
        print_key(out, "result_name", name);
    }
}

static void print_driver_once(struct imported_driver *driver, struct name_index *printed, FILE *out)
{
    if (driver && !name_index_add(printed, driver->name, driver))
        imported_driver_print(driver, out);
}

/* Only these steps, with their drivers. */
static char *format_steps(struct imported_step *const *steps, size_t count)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    struct name_index printed = {0};
    for (size_t i = 0; i < count; i++) {
        print_driver_once(steps[i]->driver, &printed, out);
        print_driver_once(steps[i]->source_driver, &printed, out);
        print_step(steps[i], out);
    }
    name_index_free(&printed);
    fclose(out);
    return text;
}

static void print_step_list(const struct import_output *output, FILE *out)
{
    const char *first = NULL, *last = NULL;
    char list[MAX_STEP_LIST + 2 * MAX_NAME] = "";
    for (const struct imported_step *step = output->first; step; step = step->next) {
        if (step->skip_reason)
            continue;
        first = first ? first : step->name;
        last = step->name;
        text_append(list, sizeof list, " %s", step->name);
    }
    if (strlen(list) <= MAX_STEP_LIST)
        fprintf(out, "steps =%s\n", list);
    else
        fprintf(out, "steps = %s ... %s\n", first, last);
}

static void print_cycle(const struct import_output *output, const struct cycle_plan *cycle,
                        FILE *out)
{
    fprintf(out, "\n; Its period replaces those of its steps.\n[cycle %s]\n", cycle->name);
    print_step_list(output, out);
    fprintf(out, "period = %.9gs\n", cycle->period_seconds);
    if (cycle->cycles_power)
        fputs("power = cycle\n", out);
    if (output->results)
        print_key(out, "results", output->results);
    else
        fputs("; The script writes no results file. For one, add: results = results.txt\n", out);
}

static void print_period(const struct import_output *output, const struct cycle_plan *cycle,
                         FILE *out)
{
    if (output->has_period)
        fprintf(out, "period = %.9gs\n", cycle->period_seconds);
}

static char *format_config(const struct import_output *output, const struct cycle_plan *cycle)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fputs(
        "; Converted from an Acquisifier script. Check the addresses before you run it, and add a\n"
        "; section for each bus, such as [modbus].\n",
        out);
    for (const struct imported_driver *driver = output->drivers.first; driver;
         driver = driver->next) {
        if (driver->used)
            imported_driver_print(driver, out);
        if (driver->used && driver->switched_on && !cycle->cycles_power)
            fputs("power = on\n", out);
    }
    for (const struct imported_step *step = output->first; step; step = step->next) {
        if (step->skip_reason) {
            fprintf(out, "\n; Line %u: %s\n", step->line, step->skip_reason);
            continue;
        }
        if (has_template(step) && step->template->first == step) {
            fprintf(out, "\n[template %s] ; line %u\ntype = %s\n%s", step->template->name,
                    step->template->line, step->type, step->template->keys);
            print_period(output, cycle, out);
        }
        print_step(step, out);
        if (!has_template(step))
            print_period(output, cycle, out);
    }
    if (cycle->name)
        print_cycle(output, cycle, out);
    fclose(out);
    return text;
}

/* The step whose section holds this line of the whole text, or NULL. */
static struct imported_step *step_at_line(const struct import_output *output, const char *text,
                                          unsigned line)
{
    struct imported_step *step = NULL, *next = output->first;
    for (; line > 0 && *text; line--, text = strchrnul(text, '\n') + 1) {
        if (*text != '[')
            continue;
        step = NULL;
        if (strncmp(text, INSTRUMENT_HEADING, strlen(INSTRUMENT_HEADING)) != 0)
            continue;
        while (next->skip_reason)
            next = next->next;
        step = next;
        next = next->next;
    }
    return step;
}

/* Checking the steps. */

enum {
    MAX_STEP_NAME =
        MAX_NAME - (sizeof ".16.bearing_x" - 1), /* leaves room for a channel's suffix */
    BATCH = 100,                                 /* steps that the loader is asked about at once */
    MAX_CLASHES = 100, /* steps left out for a conflict with another; each costs a whole check */
};

struct load_error {
    const char *message; /* the loader's first, or NULL */
    unsigned line;
};

/* If the text is good, each of `steps` gets its number of channels. */
static struct load_error try_load(struct import_output *output, const char *text,
                                  struct imported_step *const *steps, size_t count)
{
    struct diag diag = {.file = ""};
    struct config *config = config_parse(text, strlen(text), output->catalogue, &diag);
    struct load_error error = {0};
    if (diag.errors)
        error.message = arena_printf(&output->arena, "%s", diag_first_error(&diag, &error.line));
    for (size_t i = 0; config && i < count; i++)
        steps[i]->channel_count = config->instruments[i]->channel_count;
    config_release(config);
    diag_clear(&diag);
    return error;
}

static const char *unique_name(struct import_output *output, const char *wanted)
{
    char *name = arena_alloc(&output->arena, MAX_STEP_NAME + 1, 1);
    /* Dots alone would read as a range of steps. */
    const char *plain =
        plain_name(&output->arena, wanted, wanted[strspn(wanted, ".")] ? "-.:+" : "");
    name_shorten(plain, MAX_STEP_NAME, name);
    unsigned *repeats = name_index_find(&output->names, name);
    while (repeats && name_index_find(&output->names, name))
        name_shorten(arena_printf(&output->arena, "%s_%u", plain, ++*repeats + 1), MAX_STEP_NAME,
                     name);
    return name;
}

static void leave_out_step(struct import_output *output, struct imported_step *step,
                           const char *why)
{
    char *note = arena_printf(&output->arena, "step '%.70s' is not carried over: %.300s",
                              step->script_name, why);
    text_make_printable(note);
    import_messages_add(output->messages, DIAG_WARNING, step->line, why, "%s", note);
    step->skip_reason = note;
}

static const char *error_in_steps(struct import_output *output, struct imported_step *const *steps,
                                  size_t count)
{
    char *text = format_steps(steps, count);
    const char *message = try_load(output, text, steps, count).message;
    free(text);
    return message;
}

/* A fault may lie between two steps, so a step is left out here only if it fails alone. */
static void leave_out_refused(struct import_output *output)
{
    for (struct imported_step *step = output->first; step;) {
        struct imported_step *batch[BATCH];
        size_t count = 0;
        for (; step && count < BATCH; step = step->next)
            if (!step->skip_reason)
                batch[count++] = step;
        if (!count || !error_in_steps(output, batch, count))
            continue;
        for (size_t i = 0; i < count; i++) {
            const char *message = error_in_steps(output, &batch[i], 1);
            if (message)
                leave_out_step(output, batch[i], message);
        }
    }
}

static void report_renamed(struct import_output *output)
{
    for (const struct imported_step *step = output->first; step; step = step->next)
        if (!step->skip_reason && strcmp(step->name, step->script_name) != 0)
            import_messages_add(
                output->messages, DIAG_NOTE, step->line, "renamed",
                "step '%.100s' is named %s, to be short, plain and unique; a results file "
                "keeps the script's name",
                step->script_name, step->name);
}

void import_output_add(struct import_output *output, struct imported_step step)
{
    struct imported_step *kept = arena_alloc(&output->arena, 1, sizeof *kept);
    *kept = step;
    *(output->last ? &output->last->next : &output->first) = kept;
    output->last = kept;
    if (step.skip_reason) {
        leave_out_step(output, kept, step.skip_reason);
        return;
    }
    kept->keys = arena_printf(&output->arena, "%s", step.keys);
    kept->name = unique_name(output, step.script_name);
    name_index_add(&output->names, kept->name, arena_alloc(&output->arena, 1, sizeof(unsigned)));
}

static bool lacks_base(const struct imported_driver *driver)
{
    return driver && !driver->base && driver->relay->is_crate;
}

/* Only a later step may show that an address is a crate's. */
static void leave_out_unplaced(struct import_output *output)
{
    for (struct imported_step *step = output->first; step; step = step->next)
        if (!step->skip_reason && (lacks_base(step->driver) || lacks_base(step->source_driver)))
            leave_out_step(output, step,
                           "its socket has no base, though other steps show a crate there");
}

struct usage {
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
static const struct imported_step *count_usage(struct import_output *output, struct usage *usage)
{
    const struct imported_step *first_excess = NULL;
    *usage = (struct usage){0};
    for (struct imported_driver *driver = output->drivers.first; driver; driver = driver->next)
        driver->used = false;
    for (const struct imported_step *step = output->first; step; step = step->next) {
        if (step->skip_reason)
            continue;
        usage->steps++;
        usage->channels += step->channel_count;
        usage->drivers += newly_used(step->driver);
        usage->drivers += newly_used(step->source_driver);
        /* The cycle takes an instrument's number too. */
        if (!first_excess && (usage->steps >= MAX_INSTRUMENTS || usage->channels > MAX_CHANNELS ||
                              usage->drivers > MAX_DRIVERS))
            first_excess = step;
    }
    return first_excess;
}

static bool fits_a_gateway(struct import_output *output, struct diag *diag)
{
    struct usage usage;
    const struct imported_step *first_excess = count_usage(output, &usage);
    if (first_excess)
        return diag_error(
            diag, first_excess->line,
            "the script needs %zu channels, %zu instruments and %zu drivers, and one "
            "gateway holds %d, %d and %d; split it, before this step at the latest and "
            "best between relays, repeat its default: steps and lasting settings in "
            "each part, and run a gateway for each",
            usage.channels, usage.steps + 1, usage.drivers, MAX_CHANNELS, MAX_INSTRUMENTS,
            MAX_DRIVERS);
    return usage.steps ||
           diag_error(diag, 1,
                      "no step of this file can be carried over; give an Acquisifier "
                      "script with acquire: steps");
}

char *import_output_finish(struct import_output *output, struct diag *diag)
{
    leave_out_unplaced(output);
    leave_out_refused(output);
    for (int clashes = 0; fits_a_gateway(output, diag); clashes++) {
        struct cycle_plan cycle = plan_cycle(output, unique_name(output, "script"));
        char *text = format_config(output, &cycle);
        struct load_error error = try_load(output, text, NULL, 0);
        if (!error.message) {
            report_renamed(output);
            report_cycle(output, &cycle);
            /* Only now, since an error in a template could not be traced to one step. */
            free(text);
            templates_choose(output->first, &output->arena);
            return format_config(output, &cycle);
        }
        struct imported_step *step = step_at_line(output, text, error.line);
        free(text);
        if (!step || clashes == MAX_CLASHES) {
            diag_error(diag, step ? step->line : 1,
                       "the steps do not go together; correct the script: %s", error.message);
            break;
        }
        leave_out_step(output, step, error.message);
    }
    return NULL;
}

void import_output_free(struct import_output *output)
{
    imported_drivers_free(&output->drivers);
    name_index_free(&output->names);
    arena_free(&output->arena);
}
