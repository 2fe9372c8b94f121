#include "cli/import/layout.h"

#include <string.h>

#include "cli/import/conversion.h"
#include "gateway/base/text.h"

#define INSTRUMENT_HEADING "[instrument "

enum { MAX_STEP_LIST = 1000 }; /* bytes; a longer one is written as a range */

static void print_step(const struct draft_step *step, FILE *out)
{
    fprintf(out, "\n" INSTRUMENT_HEADING "%s] ; line %u\ntype = %s\n%s", step->name, step->line,
            step->type, step->keys);
    if (strcmp(step->name, step->script_name) != 0) {
        char name[MAX_DESCRIPTION + 1];
        text_make_printable(text_format(name, sizeof name, "%s", step->script_name));
        print_key(out, "result_name", name);
    }
}

static void print_driver_once(struct imported_driver *driver, struct name_index *printed, FILE *out)
{
    if (driver && !name_index_add(printed, driver->name, driver))
        driver_print(driver, out);
}

char *layout_steps(struct draft_step *const *steps, size_t count)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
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

static void print_step_list(const struct draft *draft, FILE *out)
{
    const char *first = NULL, *last = NULL;
    char list[MAX_STEP_LIST + 2 * MAX_NAME] = "";
    for (const struct draft_step *step = draft->first; step; step = step->next) {
        if (step->obstacle)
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

static void print_cycle(const struct draft *draft, const struct cycle_plan *cycle, FILE *out)
{
    fprintf(out, "\n; Its period replaces those of its steps.\n[cycle %s]\n", cycle->name);
    print_step_list(draft, out);
    fprintf(out, "period = %.9gs\n", cycle->period_seconds);
    if (cycle->cycles_power)
        fputs("power = cycle\n", out);
    if (draft->results)
        print_key(out, "results", draft->results);
    else
        fputs("; The script writes no results file. For one, add: results = results.txt\n", out);
}

char *layout_whole(const struct draft *draft, const struct cycle_plan *cycle)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    fputs(
        "; Converted from an Acquisifier script. Check the addresses before you run it, and add a\n"
        "; section for each bus, such as [modbus].\n",
        out);
    for (const struct imported_driver *driver = draft->drivers.first; driver;
         driver = driver->next) {
        if (driver->used)
            driver_print(driver, out);
        if (driver->used && driver->switched_on && !cycle->cycles_power)
            fputs("power = on\n", out);
    }
    for (const struct draft_step *step = draft->first; step; step = step->next) {
        if (step->obstacle) {
            fprintf(out, "\n; Line %u: %s\n", step->line, step->obstacle);
            continue;
        }
        print_step(step, out);
        if (draft->has_period)
            fprintf(out, "period = %.9gs\n", cycle->period_seconds);
    }
    if (cycle->name)
        print_cycle(draft, cycle, out);
    fclose(out);
    return text;
}

struct draft_step *layout_step_at(const struct draft *draft, const char *text, unsigned line)
{
    struct draft_step *step = NULL, *next = draft->first;
    for (; line > 0 && *text; line--, text = strchrnul(text, '\n') + 1) {
        if (*text != '[')
            continue;
        step = NULL;
        if (strncmp(text, INSTRUMENT_HEADING, strlen(INSTRUMENT_HEADING)) != 0)
            continue;
        while (next->obstacle)
            next = next->next;
        step = next;
        next = next->next;
    }
    return step;
}
