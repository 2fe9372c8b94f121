#include "cli/import/cycle_plan.h"

#include <string.h>

#define FLOWMETER_SECONDS 120 /* for its sensor to cool */

static const struct draft_step *first_of_type(const struct draft *draft, const char *type)
{
    for (const struct draft_step *step = draft->first; step; step = step->next)
        if (!step->obstacle && strcmp(step->type, type) == 0)
            return step;
    return NULL;
}

/* Scripts often leave a power step at the makers' default address, and mean their own driver. */
static const struct imported_driver *first_switched_off(const struct draft *draft)
{
    for (const struct imported_driver *driver = draft->drivers.first; driver; driver = driver->next)
        if (driver->switched_off && (driver->used || driver->may_mean_any))
            return driver;
    return NULL;
}

struct cycle_plan plan_cycle(const struct draft *draft, const char *name)
{
    struct cycle_plan plan = {.period_seconds = draft->period_seconds};
    if (plan.period_seconds < FLOWMETER_SECONDS &&
        (plan.flowmeter = first_of_type(draft, "flowmeter")))
        plan.period_seconds = FLOWMETER_SECONDS;
    if (first_switched_off(draft)) {
        plan.voltmeter = first_of_type(draft, "voltmeter");
        plan.cycles_power = !plan.voltmeter;
    }
    size_t steps = 0;
    for (const struct draft_step *step = draft->first; step; step = step->next)
        steps += !step->obstacle;
    if (steps > 1 || plan.cycles_power || draft->results)
        plan.name = name;
    return plan;
}

static void remark_on_power(struct draft *draft, const struct cycle_plan *plan,
                            const struct imported_driver *driver)
{
    if (plan->cycles_power && driver->used && !driver->switched_off)
        remarks_add(
            draft->remarks, DIAG_WARNING, first_switched_off(draft)->power_line, "also cycled",
            "the cycle switches the power of all its drivers, but the script never switched "
            "off %s; if other devices depend on it, give its steps a cycle of their own",
            driver->name);
    if (driver->power_line && !driver->used && !(driver->may_mean_any && plan->cycles_power))
        remarks_add(draft->remarks, DIAG_WARNING, driver->power_line, "not switched",
                    "the power of %s is not switched, since no step that is carried over uses it",
                    driver->name);
}

void remark_on_cycle(struct draft *draft, const struct cycle_plan *plan)
{
    if (plan->flowmeter && plan->name)
        remark_warning(
            draft->remarks, plan->flowmeter->line,
            "the period is raised to %d s, so that this flowmeter can cool; to measure the "
            "rest more often, take it out of the cycle's steps",
            FLOWMETER_SECONDS);
    if (plan->voltmeter)
        remark_warning(draft->remarks, first_switched_off(draft)->power_line,
                       "the power is not cycled, since %s would lose its logic outputs; to cycle "
                       "it, move that to a driver outside the cycle and set power = cycle",
                       plan->voltmeter->name);
    if (plan->cycles_power)
        remark_note(draft->remarks, first_switched_off(draft)->power_line,
                    "this becomes power = cycle: the devices have power only while the cycle runs");
    for (const struct imported_driver *driver = draft->drivers.first; driver; driver = driver->next)
        remark_on_power(draft, plan, driver);
}
