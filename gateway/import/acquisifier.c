/* Follows the script's steps as the Acquisifier would, and writes a section for each measurement.
 */
#include "gateway/import/acquisifier.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/import/rules.h"
#include "gateway/import/script.h"
#include "proto/lwdaq.h"
#include "proto/names.h"

#define FLOWMETER_SECONDS 120

/* Leaves room for a channel's suffix, such as ".16.peak". */
enum { LONGEST_NAME = MAX_NAME - 9, MOST_RULES = 16 };

struct imported_driver {
    const char *name, *address;
    uint32_t base; /* 0: none */
};

/* What the steps so far have left in one of the makers' instruments. */
struct memory {
    const struct entry *values[MOST_PARAMETERS], *defaults[MOST_PARAMETERS];
};

/* What holds for the whole script, wherever it says so. A first, silent pass finds it. */
struct overview {
    struct arena arena;
    struct name_index crates; /* the addresses that a step gives a base */
    double cycle_seconds;     /* negative: not set */
};

struct importer {
    struct overview *overview;
    bool surveying; /* the first pass, which fills that */
    const struct catalogue *catalogue;
    struct diag *diag;
    struct arena arena;
    struct memory memories[MOST_RULES];
    struct imported_driver drivers[MAX_DRIVERS + 2];
    size_t driver_count;
    struct name_index names, warnings, bases; /* the last: the base in force, by address */
    const struct script_step *step;
    bool restores;
    FILE *instruments;
    size_t instrument_count;
};

static void warn_once(struct importer *importer, unsigned line, const char *text)
{
    /* A default has no line of its own, so it is reported at the first step that relies on it. */
    char key[400];
    text_format(key, sizeof key, "%u %s", line, text);
    if (name_index_find(&importer->warnings, key))
        return;
    name_index_add(&importer->warnings, arena_printf(&importer->arena, "%s", key), importer);
    diag_warning(importer->diag, line ? line : importer->step->line, "%s", text);
}

void conversion_warn(struct conversion *conversion, const char *parameter, const char *text)
{
    const struct entry *entry = conversion->values[rule_parameter(conversion->rule, parameter)];
    warn_once(conversion->importer, entry ? entry->line : 0, text);
}

static char *plain_name(struct arena *arena, const char *text, const char *punctuation)
{
    char *name = arena_printf(arena, "%s", text);
    for (char *c = name; *c; c++)
        if (!isalnum((unsigned char)*c) && !strchr(punctuation, *c))
            *c = '_';
    return name;
}

static const char *find_driver(struct importer *importer, const char *address, uint32_t base)
{
    for (size_t i = 0; i < importer->driver_count; i++)
        if (importer->drivers[i].base == base && strcmp(importer->drivers[i].address, address) == 0)
            return importer->drivers[i].name;
    char *name = arena_alloc(&importer->arena, MAX_NAME + 1, 1);
    const char *host = plain_name(&importer->arena, address, ".-");
    name_shorten(base ? arena_printf(&importer->arena, "%s_%X", host, base) : host, MAX_NAME, name);
    importer->drivers[importer->driver_count++] =
        (struct imported_driver){name, arena_printf(&importer->arena, "%s", address), base};
    return name;
}

/* A socket without a base goes to the driver that the relay was last pointed at. */
static uint32_t *base_in_force(struct importer *importer, const char *address)
{
    uint32_t *base = name_index_find(&importer->bases, address);
    if (!base) {
        base = arena_alloc(&importer->arena, 1, sizeof *base);
        name_index_add(&importer->bases, arena_printf(&importer->arena, "%s", address), base);
    }
    return base;
}

const char *conversion_driver(struct conversion *conversion, const char *address,
                              const char *socket, const char **number)
{
    struct importer *importer = conversion->importer;
    struct overview *overview = importer->overview;
    char host[HOST_SIZE];
    uint16_t port = LWDAQ_PORT;
    size_t digits = strspn(socket, "0123456789abcdefABCDEF");
    if (!net_split(address, host, &port) || strcasecmp(host, "sim") == 0)
        conversion->obstacle =
            arena_printf(conversion->arena, "'%.60s' is not an address", address);
    else if (strchr(socket, ':') && (socket[digits] != ':' || digits == 0 || digits > 8))
        conversion->obstacle = arena_printf(conversion->arena, "'%.60s' is not a socket", socket);
    if (conversion->obstacle)
        return NULL;
    if (!conversion->values[rule_parameter(conversion->rule, "daq_ip_addr")])
        conversion_warn(
            conversion, "daq_ip_addr",
            "no step so far sets daq_ip_addr, so the makers' default is used; check the address");
    if (port == LWDAQ_PORT && address[0] != '[')
        address = host;

    uint32_t *base = base_in_force(importer, address);
    *number = socket;
    if (socket[digits] == ':') {
        /* E0 is short for 00E00000. Other lengths are filled with zeros on the right. */
        *base = (uint32_t)strtoul(socket, NULL, 16) << (digits == 2 ? 16 : 32 - 4 * digits);
        *number = socket + digits + 1;
        if (*base && importer->surveying && !name_index_find(&overview->crates, address))
            name_index_add(&overview->crates, arena_printf(&overview->arena, "%s", address),
                           overview);
    } else if (*base) {
        conversion_warn(conversion, "daq_driver_socket",
                        "a socket without a base is taken to be on the driver that the last "
                        "converted step used; check its driver");
    }
    if (!*base && !importer->surveying && name_index_find(&overview->crates, address)) {
        conversion->obstacle = "its socket has no base, though other steps show a crate there";
        return NULL;
    }
    return find_driver(importer, address, *base);
}

static void print_drivers(const struct importer *importer, FILE *out)
{
    for (size_t i = 0; i < importer->driver_count; i++) {
        const struct imported_driver *driver = &importer->drivers[i];
        fprintf(out, "\n[driver %s]\naddress = %s\n", driver->name, driver->address);
        if (driver->base)
            fprintf(out, "base = 0x%X\n", driver->base);
    }
}

static char *whole_text(const struct importer *importer, const char *instruments)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    fputs(
        "; Converted from an Acquisifier script. Check the addresses before you run it, and add a\n"
        "; section for each bus, such as [modbus].\n",
        out);
    print_drivers(importer, out);
    fputs(instruments, out);
    fclose(out);
    return text;
}

/* The loader is the judge of every value. Returns its first complaint, or NULL. */
static const char *complaint_about(struct importer *importer, const char *instruments,
                                   struct arena *arena)
{
    char *text = whole_text(importer, instruments);
    struct diag diag = {.file = ""};
    config_release(config_parse(text, strlen(text), importer->catalogue, &diag));
    const char *complaint =
        diag.errors ? arena_printf(arena, "%s", diag_first_error(&diag, NULL)) : NULL;
    diag_clear(&diag);
    free(text);
    return complaint;
}

static const char *step_name(struct importer *importer, const struct script_step *step)
{
    const char *name = script_field(step, "name");
    return *name ? name : arena_printf(&importer->arena, "%s_%u", step->type, step->number);
}

static const char *unique_name(struct importer *importer, const char *wanted)
{
    char *name = arena_alloc(&importer->arena, LONGEST_NAME + 1, 1);
    const char *plain = plain_name(&importer->arena, wanted, "-.:+");
    name_shorten(plain, LONGEST_NAME, name);
    unsigned *repeats = name_index_find(&importer->names, name);
    while (repeats && name_index_find(&importer->names, name))
        name_shorten(arena_printf(&importer->arena, "%s_%u", plain, ++*repeats + 1), LONGEST_NAME,
                     name);
    return name;
}

static void leave_out(struct importer *importer, const struct script_step *step, const char *why)
{
    char note[400];
    text_format(note, sizeof note, "step '%.70s' is not carried over: %s",
                step_name(importer, step), why);
    text_make_printable(note);
    diag_warning(importer->diag, step->line, "%s", note);
    fprintf(importer->instruments, "\n; Line %u: %s\n", step->line, note);
}

static void convert(struct importer *importer, const struct rule *rule,
                    const struct entry *const *values)
{
    const struct script_step *step = importer->step;
    const char *wanted = step_name(importer, step), *name = unique_name(importer, wanted);
    size_t drivers_before = importer->driver_count, length;
    struct arena scratch = {0};
    char *section;
    struct conversion conversion = {
        rule, values, importer, &scratch, must(open_memstream(&section, &length)), NULL};
    fprintf(conversion.out, "\n[instrument %s] ; line %u\ntype = %s\n", name, step->line,
            rule->type);
    rule->convert(&conversion);
    /* A flowmeter that measured without a pause would never cool. */
    double seconds = importer->overview->cycle_seconds;
    if (seconds >= (strcmp(rule->type, "flowmeter") ? 0 : FLOWMETER_SECONDS))
        fprintf(conversion.out, "period = %.9gs\n", seconds);
    fclose(conversion.out);

    /* The first pass keeps no step, so it need not ask the loader. */
    const char *obstacle = importer->surveying ? "" : conversion.obstacle;
    if (!obstacle)
        obstacle = complaint_about(importer, section, &scratch);
    if (obstacle) {
        importer->driver_count = drivers_before;
        leave_out(importer, step, obstacle);
    } else {
        if (strcmp(name, wanted) != 0)
            diag_note(importer->diag, step->line,
                      "step '%.100s' is named %s, to be short, plain and unique", wanted, name);
        name_index_add(&importer->names, name, arena_alloc(&importer->arena, 1, sizeof(unsigned)));
        fputs(section, importer->instruments);
        importer->instrument_count++;
    }
    free(section);
    arena_free(&scratch);
}

static void take_parameters(struct importer *importer, const struct rule *rule,
                            const struct entry **values)
{
    for (const struct entry *entry = importer->step->parameters; entry; entry = entry->next) {
        int index = rule_parameter(rule, entry->key);
        const char *harmless = harmless_parameter(entry->key, entry->value);
        if (index >= 0)
            values[index] = entry;
        else if (harmless)
            diag_note(importer->diag, entry->line, "%s needs no key: %s", entry->key, harmless);
        else if (strcmp(entry->key, "daq_password") == 0)
            diag_warning(importer->diag, entry->line,
                         "daq_password is not copied; give the driver a password_file");
        else
            diag_warning(importer->diag, entry->line,
                         "%.60s is not carried over: lwgate's %s has no such setting", entry->key,
                         rule->type);
    }
}

static void follow_instrument_step(struct importer *importer, const struct script_step *step)
{
    const char *instrument = script_field(step, "instrument");
    const struct rule *rule = import_rules;
    while (rule->instrument && strcmp(rule->instrument, instrument) != 0)
        rule++;
    if (!rule->instrument) {
        leave_out(importer, step,
                  *instrument
                      ? arena_printf(&importer->arena, "lwgate has no %.60s instrument", instrument)
                      : "it names no instrument");
        return;
    }
    struct memory *memory = &importer->memories[rule - import_rules];
    if (strcmp(step->type, "default") == 0) {
        memset(memory->defaults, 0, sizeof memory->defaults);
        take_parameters(importer, rule, memory->defaults);
        return;
    }
    const struct entry *values[MOST_PARAMETERS];
    for (size_t i = 0; i < MOST_PARAMETERS; i++)
        values[i] = memory->defaults[i] ? memory->defaults[i] : memory->values[i];
    take_parameters(importer, rule, values);
    convert(importer, rule, values);
    if (!importer->restores)
        memcpy(memory->values, values, sizeof values);
}

static void follow_runner_step(struct importer *importer, const struct script_step *step)
{
    for (const struct entry *entry = step->parameters; entry; entry = entry->next) {
        double seconds;
        const char *rest = scan_real(entry->value, &seconds);
        bool is_cycle =
            strcmp(entry->key, "cycle_period_seconds") == 0 && rest && !*rest && seconds >= 0;
        if (strcmp(entry->key, "restore_instruments") == 0)
            importer->restores = strcmp(entry->value, "0") != 0;
        else if (is_cycle && importer->surveying)
            importer->overview->cycle_seconds = seconds;
        else if (!is_cycle)
            diag_warning(importer->diag, entry->line,
                         "%.60s is not carried over: it steers the Acquisifier itself", entry->key);
    }
}

static void report_fields(struct importer *importer, const struct script_step *step)
{
    static const char known[] = " name instrument disable result time ";
    for (const struct entry *field = step->fields; field; field = field->next) {
        char word[32];
        if (*field->value && !strstr(known, text_format(word, sizeof word, " %s ", field->key)))
            diag_warning(importer->diag, field->line, "%.60s is not carried over%s", field->key,
                         strstr(field->key, "post_processing") ? ": lwgate runs no Tcl" : "");
    }
}

static void follow_step(struct importer *importer, const struct script_step *step)
{
    const char *disable = script_field(step, "disable");
    importer->step = step;
    if (*disable && strcmp(disable, "0") != 0) {
        leave_out(importer, step, "it is disabled");
        return;
    }
    report_fields(importer, step);
    if (strcmp(step->type, "acquisifier") == 0)
        follow_runner_step(importer, step);
    else if (strcmp(step->type, "acquire") == 0 || strcmp(step->type, "default") == 0)
        follow_instrument_step(importer, step);
    else
        leave_out(importer, step, "its type is not acquire:, default: or acquisifier:");
}

static char *make_pass(const char *script, size_t length, struct importer importer)
{
    char *instruments, *text = NULL;
    size_t size;
    struct diag *diag = importer.diag;
    importer.instruments = must(open_memstream(&instruments, &size));
    for (const struct script_step *step = script_parse(script, length, &importer.arena, diag); step;
         step = step->next)
        follow_step(&importer, step);
    fclose(importer.instruments);

    if (importer.instrument_count) {
        const char *complaint = complaint_about(&importer, instruments, &importer.arena);
        if (complaint)
            diag_warning(diag, 1, "the result needs an edit before it passes lwgate check: %s",
                         complaint);
        text = whole_text(&importer, instruments);
    } else if (!diag->errors) {
        diag_error(diag, 1,
                   "no step of this file can be carried over; give an Acquisifier script with "
                   "acquire: steps");
    }
    free(instruments);
    name_index_free(&importer.names);
    name_index_free(&importer.warnings);
    name_index_free(&importer.bases);
    arena_free(&importer.arena);
    return text;
}

char *import_acquisifier(const char *script, size_t length, const struct catalogue *catalogue,
                         struct diag *diag)
{
    struct overview overview = {.cycle_seconds = -1};
    struct diag silent = {.file = ""};
    free(make_pass(script, length,
                   (struct importer){&overview, .surveying = true, catalogue, &silent}));
    char *text = make_pass(script, length,
                           (struct importer){&overview, .surveying = false, catalogue, diag});
    diag_clear(&silent);
    name_index_free(&overview.crates);
    arena_free(&overview.arena);
    return text;
}
