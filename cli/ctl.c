/* Has a running gateway measure or switch something. */
#include <fnmatch.h>
#include <math.h>
#include <string.h>

#include "adapters/http/client/remote.h"
#include "cli/commands.h"
#include "gateway/base/alloc.h"
#include "proto/bytes.h"
#include "proto/driver.h"
#include "proto/operation.h"

struct ctl {
    struct remote_gateway remote;
    const struct verb *verb;
    cJSON *operation; /* all but its target */
    char **words;     /* after the verb */
    int count;
};

struct verb {
    const char *name, *operation;
    int value; /* 0 unless the verb itself says on or off */
    const char *takes;
    int min_words, max_words;
    int (*run)(struct ctl *ctl);
};

/* `target` is NULL for the whole gateway. */
static int operate(struct ctl *ctl, const char *target)
{
    cJSON_DeleteItemFromObject(ctl->operation, "target");
    if (target)
        cJSON_AddStringToObject(ctl->operation, "target", target);
    const char *name = target ? target : "gateway";
    cJSON *reply = remote_operate(&ctl->remote, ctl->operation);
    if (!reply)
        return failure("%s: %s", name, ctl->remote.cause);
    const char *remark = field_text(reply, "remark");
    printf("%s: %s%s%s\n", name, field_text(reply, "result"), *remark ? "; " : "", remark);
    fflush(stdout);
    cJSON_Delete(reply);
    return EXIT_OK;
}

static int on_gateway(struct ctl *ctl)
{
    return operate(ctl, NULL);
}

static bool is_cycle(const cJSON *instrument)
{
    return field_of(instrument, "steps");
}

/* A glob passes over cycles, which would measure its instruments twice. */
static bool picks(const char *word, const cJSON *instrument)
{
    const char *name = field_text(instrument, "name");
    return strcmp(word, name) == 0 || (fnmatch(word, name, 0) == 0 && !is_cycle(instrument));
}

/* A mistyped name is found before anything is done. */
static bool all_are_known(const struct ctl *ctl, const cJSON *instruments)
{
    bool all = true;
    for (int i = 0; i < ctl->count; i++) {
        const cJSON *each = instruments->child;
        while (each && !picks(ctl->words[i], each))
            each = each->next;
        if (!each)
            all = !failure("no instrument fits '%s', so nothing was done", ctl->words[i]);
    }
    return all;
}

static int on_instruments(struct ctl *ctl)
{
    cJSON *instruments = remote_get(&ctl->remote, "/api/instruments", cJSON_Array);
    if (!instruments)
        return failure("%s", ctl->remote.cause);
    bool known = all_are_known(ctl, instruments), failed = !known;
    for (const cJSON *each = instruments->child; each && known; each = each->next) {
        int i = 0;
        while (i < ctl->count && !picks(ctl->words[i], each))
            i++;
        if (i < ctl->count)
            failed |= operate(ctl, field_text(each, "name")) != EXIT_OK;
    }
    cJSON_Delete(instruments);
    return failed ? EXIT_FAILED : EXIT_OK;
}

static bool add_number(struct ctl *ctl, const char *field, const char *word, int min, int max)
{
    double number;
    if (!parse_number(word, min, max, &number) || number != floor(number))
        return !usage_error(&command_ctl, "'%s' is no whole number from %d to %d; %s takes %s",
                            word, min, max, ctl->verb->name, ctl->verb->takes);
    cJSON_AddNumberToObject(ctl->operation, field, number);
    return true;
}

static int switch_power(struct ctl *ctl)
{
    const char *state = ctl->words[ctl->count - 1];
    if (strcmp(state, "on") != 0 && strcmp(state, "off") != 0)
        return usage_error(&command_ctl, "power takes %s", ctl->verb->takes);
    cJSON_AddStringToObject(ctl->operation, "value", state);
    if (ctl->count == 3 && !add_number(ctl, "socket", ctl->words[1], 1, SOCKET_COUNT))
        return EXIT_USAGE;
    return operate(ctl, ctl->words[0]);
}

static int set_outputs(struct ctl *ctl)
{
    if ((ctl->count == 3 && !add_number(ctl, "element", ctl->words[1], 1, 2)) ||
        !add_number(ctl, "value", ctl->words[ctl->count - 1], 0, UINT8_MAX))
        return EXIT_USAGE;
    return operate(ctl, ctl->words[0]);
}

static int list_names(struct ctl *ctl)
{
    bool of_drivers = strcmp(ctl->words[0], "drivers") == 0;
    bool of_cycles = strcmp(ctl->words[0], "cycles") == 0;
    if (!of_drivers && !of_cycles && strcmp(ctl->words[0], "instruments") != 0)
        return usage_error(&command_ctl, "list takes %s", ctl->verb->takes);
    cJSON *list =
        remote_get(&ctl->remote, of_drivers ? "/api/drivers" : "/api/instruments", cJSON_Array);
    if (!list)
        return failure("%s", ctl->remote.cause);
    for (const cJSON *each = list->child; each; each = each->next)
        if (of_drivers || of_cycles == is_cycle(each))
            puts(field_text(each, "name"));
    cJSON_Delete(list);
    return EXIT_OK;
}

static const struct verb verbs[] = {
    {"measure", "acquire", 0, "INSTRUMENT...", 1, INT32_MAX, on_instruments},
    {"disable", "service", OPERATION_OFF, "INSTRUMENT...", 1, INT32_MAX, on_instruments},
    {"enable", "service", OPERATION_ON, "INSTRUMENT...", 1, INT32_MAX, on_instruments},
    {"power", "power", 0, "DRIVER [SOCKET] on|off", 2, 3, switch_power},
    {"outputs", "outputs", 0, "INSTRUMENT VALUE", 2, 2, set_outputs},
    {"analog", "analog", 0, "INSTRUMENT 1|2 CODE", 3, 3, set_outputs},
    {"start", "run", OPERATION_ON, "no target, as it acts on the whole gateway", 0, 0, on_gateway},
    {"stop", "run", OPERATION_OFF, "no target, as it acts on the whole gateway", 0, 0, on_gateway},
    {"list", "", 0, "instruments|cycles|drivers", 1, 1, list_names},
};

static int run_verb(struct ctl *ctl, const char *name, const char *note)
{
    const struct verb *verb = verbs;
    while (verb < verbs + ARRAY_LEN(verbs) && strcmp(verb->name, name) != 0)
        verb++;
    if (verb == verbs + ARRAY_LEN(verbs))
        return usage_error(&command_ctl, "give a verb: measure, disable, enable, power, outputs, "
                                         "analog, start, stop or list");
    if (ctl->count < verb->min_words || ctl->count > verb->max_words)
        return usage_error(&command_ctl, "%s takes %s", verb->name, verb->takes);
    ctl->verb = verb;
    ctl->operation = must(cJSON_CreateObject());
    cJSON_AddStringToObject(ctl->operation, "operation", verb->operation);
    if (verb->value)
        cJSON_AddNumberToObject(ctl->operation, "value", verb->value);
    if (note)
        cJSON_AddStringToObject(ctl->operation, "note", note);
    int status = verb->run(ctl);
    cJSON_Delete(ctl->operation);
    return status;
}

static int run_ctl(int argc, char **argv)
{
    static const struct option options[] = {{"url", required_argument, NULL, 'u'},
                                            {"note", required_argument, NULL, 'n'},
                                            TOKEN_OPTIONS,
                                            {0}};
    struct ctl ctl = {0};
    const char *note = NULL;
    for (int option; (option = next_option(&command_ctl, argc, argv, "", options)) != -1;) {
        if (option == 'n')
            note = optarg;
        else if (!remote_take_option(&ctl.remote, &command_ctl, option))
            return EXIT_USAGE;
    }
    if (!remote_locate(&ctl.remote, &command_ctl))
        return EXIT_USAGE;
    ctl.words = argv + optind + 1;
    ctl.count = argc - optind - 1;
    return run_verb(&ctl, optind < argc ? argv[optind] : "", note);
}

const struct command command_ctl = {
    .name = "ctl",
    .arguments = "[--url URL] [--note TEXT] VERB [TARGET...]",
    .summary = "Have a running gateway measure or switch something",
    .help =
        "Verbs:\n"
        "  measure INSTRUMENT...         measure now; also a cycle, by its whole name\n"
        "  disable INSTRUMENT...         take out of service\n"
        "  enable INSTRUMENT...          put back in service\n"
        "  power DRIVER [SOCKET] on|off  switch device power, or one socket's repeater\n"
        "  outputs INSTRUMENT VALUE      set a voltmeter's logic outputs\n"
        "  analog INSTRUMENT 1|2 CODE    set an analog output to a code from 0 to 255\n"
        "  start                         run periodic acquisition\n"
        "  stop                          stop it\n"
        "  list KIND                     print the names of instruments, cycles or drivers\n\n"
        "The first three also take quoted globs. The [http] section needs access = control, or\n"
        "access = measure for the first; list needs neither.\n\n" URL_HELP TOKEN_HELP
        "  --note TEXT     why, for the journal\n\n"
        "It waits for each target in turn. The exit status is 1 unless all were done.\n\n"
        "Examples:\n"
        "  lwgate ctl disable bcam7 --note 'lens cracked'\n"
        "  lwgate ctl power bench 3 off\n"
        "  lwgate ctl measure 'rtd*'\n",
    .run = run_ctl,
};
