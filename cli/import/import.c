/* `lwgate import`: follows the script's steps as the Acquisifier would, and adds each measurement
 * to the output. */
#include "cli/import/import.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/import/rules.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/config/keys.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"

#define DEFAULT_RESULTS "Acquisifier_Results.txt"

static const struct import_rule *const rules[] = {
    &rule_thermometer, &rule_gauge,  &rule_flowmeter, &rule_voltmeter, &rule_inclinometer,
    &rule_diagnostic,  &rule_camera, &rule_bcam,      &rule_rasnik,    &rule_wps,
};

/* What the steps so far have left in one of the makers' instruments. */
struct instrument_state {
    const struct ini_entry *values[MAX_PARAMETERS], *defaults[MAX_PARAMETERS];
    struct imported_template *template; /* of the latest `default:` step, or NULL */
};

struct importer {
    struct arena arena;
    struct import_messages messages;
    struct import_output output;
    struct instrument_state states[ARRAY_LEN(rules)];
    bool restores;
};

static struct imported_step output_step_of(struct importer *importer,
                                           const struct script_step *step)
{
    const char *name = script_field(step, "name");
    if (!*name)
        name = arena_printf(&importer->arena, "%s_%u", step->type, step->number);
    return (struct imported_step){.script_name = name, .line = step->line};
}

static void leave_out(struct importer *importer, const struct script_step *step, const char *why)
{
    struct imported_step added = output_step_of(importer, step);
    added.skip_reason = why;
    import_output_add(&importer->output, added);
}

static void convert(struct importer *importer, const struct script_step *step,
                    const struct import_rule *rule, const struct ini_entry *const *values,
                    struct imported_template *template)
{
    struct arena scratch = {0};
    char *keys;
    size_t length;
    struct step_conversion conversion = {.rule = rule,
                                         .values = values,
                                         .line = step->line,
                                         .drivers = &importer->output.drivers,
                                         .messages = &importer->messages,
                                         .arena = &scratch,
                                         .out = xmemstream(&keys, &length)};
    rule->convert(&conversion);
    fclose(conversion.out);

    struct imported_step added = output_step_of(importer, step);
    added.skip_reason = conversion.skip_reason;
    added.type = rule->type;
    added.keys = keys;
    added.template = template;
    added.driver = conversion.driver;
    added.source_driver = conversion.source_driver;
    if (!conversion.only_switches_power)
        import_output_add(&importer->output, added);
    free(keys);
    arena_free(&scratch);
}

static void take_parameters(struct import_messages *messages, const struct script_step *step,
                            const struct import_rule *rule, const struct ini_entry **values)
{
    for (const struct ini_entry *entry = step->parameters; entry; entry = entry->next) {
        int index = rule_parameter(rule, entry->key);
        const char *reason = ignored_parameter(entry->key, entry->value);
        if (index >= 0)
            values[index] = entry;
        else if (reason)
            import_note(messages, entry->line, "%s needs no key: %s", entry->key, reason);
        else if (strcmp(entry->key, "daq_password") == 0)
            import_warning(messages, entry->line,
                           "daq_password is not copied; give the driver a password_file");
        else
            import_warning(messages, entry->line,
                           "%.60s is not carried over: lwgate's %s has no such setting", entry->key,
                           rule->type);
    }
}

static void follow_instrument_step(struct importer *importer, const struct script_step *step)
{
    const char *instrument = script_field(step, "instrument");
    size_t number = 0;
    while (number < ARRAY_LEN(rules) && strcmp(rules[number]->instrument, instrument) != 0)
        number++;
    if (number == ARRAY_LEN(rules)) {
        leave_out(importer, step,
                  *instrument
                      ? arena_printf(&importer->arena, "lwgate has no %.60s instrument", instrument)
                      : "it names no instrument");
        return;
    }
    struct instrument_state *state = &importer->states[number];
    if (strcmp(step->type, "default") == 0) {
        memset(state->defaults, 0, sizeof state->defaults);
        take_parameters(&importer->messages, step, rules[number], state->defaults);
        state->template = arena_alloc(&importer->arena, 1, sizeof *state->template);
        state->template->line = step->line;
        return;
    }
    const struct ini_entry *values[MAX_PARAMETERS];
    for (size_t i = 0; i < MAX_PARAMETERS; i++)
        values[i] = state->defaults[i] ? state->defaults[i] : state->values[i];
    take_parameters(&importer->messages, step, rules[number], values);
    convert(importer, step, rules[number], values, state->template);
    if (!importer->restores)
        memcpy(state->values, values, sizeof values);
}

/* The Acquisifier's own settings. */

static void want_results(struct importer *importer)
{
    if (!importer->output.results)
        importer->output.results = DEFAULT_RESULTS;
}

static void take_results_path(struct importer *importer, const char *path, unsigned line)
{
    const char *name = path + strlen(path);
    while (name > path && !strchr("/\\:", name[-1]))
        name--;
    bool is_plain = *name && text_is_printable(path) && strlen(path) <= MAX_DESCRIPTION;
    bool of_windows = strchr(path, '\\') || (isalpha((unsigned char)path[0]) && path[1] == ':');
    importer->output.results = !is_plain ? DEFAULT_RESULTS : of_windows ? name : path;
    if (importer->output.results != path)
        import_warning(&importer->messages, line,
                       "run_results is no path on Linux, so the results go to %.100s, beside the "
                       "configuration",
                       importer->output.results);
}

static void take_period(struct importer *importer, const struct ini_entry *entry)
{
    double seconds;
    const char *rest = scan_real(entry->value, &seconds);
    if (!rest || *rest || seconds < 0 || seconds > YEAR_SECONDS) {
        import_warning(&importer->messages, entry->line,
                       "cycle_period_seconds '%.40s' is not a period; set the cycle's yourself",
                       entry->value);
        return;
    }
    importer->output.has_period = true;
    importer->output.period_seconds = seconds;
}

static void follow_acquisifier_step(struct importer *importer, const struct script_step *step)
{
    for (const struct ini_entry *entry = step->parameters; entry; entry = entry->next) {
        bool is_set = strcmp(entry->value, "0") != 0;
        if (strcmp(entry->key, "restore_instruments") == 0) {
            importer->restores = is_set;
        } else if (strcmp(entry->key, "cycle_period_seconds") == 0) {
            take_period(importer, entry);
        } else if (strcmp(entry->key, "run_results") == 0) {
            take_results_path(importer, entry->value, entry->line);
        } else if (strcmp(entry->key, "upload_step_result") == 0 && is_set) {
            want_results(importer);
            import_warning(&importer->messages, entry->line,
                           "each step's line goes to the results file, and is not uploaded");
        } else {
            import_warning(&importer->messages, entry->line,
                           "%.60s is not carried over: it steers the Acquisifier itself",
                           entry->key);
        }
    }
}

/* Tcl is not run, but it shows whether the site keeps results and pictures. */
static void read_tcl(struct importer *importer, const struct ini_entry *field)
{
    static const char assignment[] = "set config(run_results) ";
    import_messages_add(&importer->messages, DIAG_WARNING, field->line, "Tcl",
                        "%.60s is not carried over: lwgate runs no Tcl", field->key);
    if (strstr(field->value, "LWDAQ_write_image_file"))
        import_warning(&importer->messages, field->line,
                       "this Tcl saves pictures; for that, set image_dir and save_images");
    if (!strstr(field->value, "(run_results)"))
        return;
    want_results(importer);
    import_note(
        &importer->messages, field->line,
        "this Tcl uses run_results, so the cycle has a results file. It gets the whole line "
        "of every step, whatever the Tcl made of it");

    const char *path = strstr(field->value, assignment);
    if (!path)
        return;
    path += strlen(assignment);
    bool quoted = *path == '"' || *path == '{';
    path =
        arena_text(&importer->arena, path + quoted, strcspn(path + quoted, quoted ? "\"}" : " ;"));
    if (!strpbrk(path, "$["))
        take_results_path(importer, path, field->line);
}

static void follow_fields(struct importer *importer, const struct script_step *step)
{
    static const char known[] = " name instrument disable result time ";
    for (const struct ini_entry *field = step->fields; field; field = field->next) {
        char word[32];
        if (!*field->value || strstr(known, text_format(word, sizeof word, " %s ", field->key)))
            continue;
        if (strstr(field->key, "post_processing"))
            read_tcl(importer, field);
        else
            import_warning(&importer->messages, field->line, "%.60s is not carried over",
                           field->key);
    }
}

static void follow_step(struct importer *importer, const struct script_step *step)
{
    const char *disable = script_field(step, "disable");
    if (*disable && strcmp(disable, "0") != 0) {
        leave_out(importer, step, "it is disabled");
        return;
    }
    follow_fields(importer, step);
    if (strcmp(step->type, "acquisifier") == 0)
        follow_acquisifier_step(importer, step);
    else if (strcmp(step->type, "acquire") == 0 || strcmp(step->type, "default") == 0)
        follow_instrument_step(importer, step);
    else
        leave_out(importer, step, "its type is not acquire:, default: or acquisifier:");
}

char *import_acquisifier(const char *script, size_t length, const struct catalogue *kinds,
                         struct diag *diag)
{
    if (memchr(script, '\0', length)) {
        diag_error(diag, 1,
                   "the file holds a NUL byte, as UTF-16 and damaged files do; save it as UTF-8");
        return NULL;
    }
    struct importer importer = {.output = {kinds, &importer.messages, .has_period = false}};
    for (const struct script_step *step =
             script_parse(script, length, &importer.arena, &importer.messages);
         step; step = step->next)
        follow_step(&importer, step);
    char *text = import_output_finish(&importer.output, diag);
    import_messages_finish(&importer.messages, diag);
    import_output_free(&importer.output);
    arena_free(&importer.arena);
    return text;
}

static int import(int argc, char **argv)
{
    if (argc != 3 || strcmp(argv[1], "acquisifier") != 0)
        return usage_error(&command_import, "give the word acquisifier and one script");
    size_t length;
    char *script = file_read(argv[2], CONFIG_MAX_BYTES, &length);
    if (!script)
        return usage_error(&command_import, "cannot read %s: %s", argv[2], file_error(errno));
    struct diag diag = {.file = argv[2]};
    char *text = import_acquisifier(script, length, &catalogue, &diag);
    int status = text ? EXIT_OK : EXIT_USAGE;
    if (text)
        fputs(text, stdout);
    fflush(stdout);
    diag_print(&diag, stderr);
    free(text);
    free(script);
    return status;
}

const struct command command_import = {
    .name = "import",
    .arguments = "acquisifier SCRIPT",
    .summary = "Convert an Acquisifier script into a configuration",
    .help = "Prints the configuration, and contacts nothing. The steps become instruments, and a\n"
            "[cycle] runs them in order. What cannot be carried over is reported on stderr,\n"
            "each kind once, with its first line and a count.\n\n"
            "Examples:\n"
            "  lwgate import acquisifier survey.txt >gateway.conf\n",
    .run = import,
};
