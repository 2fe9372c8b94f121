#include "gateway/storage/switches.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/state.h"

#define HELD_BY(switches, instrument) \
    (switches)->drivers[(instrument)->place.driver].held[(instrument)->place.device]

struct stored {
    uint32_t version, outputs, configured;
    bool stopped, power_off, out_of_service;
    struct integer_list sockets_off, codes, configured_codes;
};

static const struct key keys[] = {
    {KEY(struct stored, version, key_integer)},
    {KEY(struct stored, stopped, key_flag)},
    {KEY(struct stored, power_off, key_flag)},
    {KEY(struct stored, sockets_off, key_integers), .min = 1, .max = SOCKET_COUNT},
    {KEY(struct stored, outputs, key_integer), .max = UINT8_MAX},
    {KEY(struct stored, configured, key_integer), .max = UINT8_MAX},
    {KEY(struct stored, codes, key_integers), .max = DAC_MAX_CODE},
    {KEY(struct stored, configured_codes, key_integers), .max = DAC_MAX_CODE},
    {KEY(struct stored, out_of_service, key_flag)},
    {0},
};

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

static void print_instrument(FILE *out, const struct instrument_config *instrument,
                             const struct switches *switches)
{
    const struct held_outputs *held = &HELD_BY(switches, instrument);
    const struct held_outputs *configured = &instrument->outputs;
    bool taken_out = switches_has_taken_out(switches, instrument->number);
    bool codes_differ =
        configured->sends_codes && memcmp(held->codes, configured->codes, DAC_COUNT) != 0;
    bool outputs_differ =
        instrument->has_outputs && (held->logic != configured->logic || codes_differ);
    if (!taken_out && !outputs_differ)
        return;
    fprintf(out, "[instrument %s]\n%s", instrument->name,
            taken_out ? "out_of_service = yes\n" : "");
    if (outputs_differ)
        fprintf(out, "outputs = %u\nconfigured = %u\n", held->logic, configured->logic);
    if (codes_differ)
        fprintf(out, "codes = %u %u\nconfigured_codes = %u %u\n", held->codes[0], held->codes[1],
                configured->codes[0], configured->codes[1]);
}

/* For the caller to free. */
static char *switches_print(const struct switches *switches, const struct config *config)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out, "[state]\nversion = %d\nstopped = %s\n", STATE_VERSION,
            switches->stopped ? "yes" : "no");
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            print_driver(out, config->drivers[i], &switches->drivers[i]);
    FOR_INSTRUMENTS (each, config)
        print_instrument(out, each, switches);
    fclose(out);
    return text;
}

/* For each output, a later edit of the file wins. */
static void restore_outputs(struct held_outputs *held, const struct held_outputs *configured,
                            const struct stored *stored)
{
    if (stored->configured == configured->logic &&
        stored->outputs <= io_heads[configured->head].max_outputs)
        held->logic = (uint8_t)stored->outputs;
    if (stored->codes.count != DAC_COUNT || stored->configured_codes.count != DAC_COUNT)
        return;
    for (size_t i = 0; i < DAC_COUNT && configured->sends_codes; i++)
        if (stored->configured_codes.items[i] == configured->codes[i])
            held->codes[i] = (uint8_t)stored->codes.items[i];
}

static void restore_section(struct switches *switches, const struct config *config,
                            const struct section *section, const struct stored *stored)
{
    const struct driver_config *driver = config_find_driver(config, section->name);
    const struct instrument_config *instrument = config_find_instrument(config, section->name);
    if (strcmp(section->kind, "state") == 0) {
        switches->stopped = stored->stopped;
    } else if (strcmp(section->kind, "driver") == 0 && driver) {
        struct driver_switches *own = &switches->drivers[driver->number];
        own->power_off = stored->power_off;
        for (size_t i = 0; i < stored->sockets_off.count; i++)
            own->sockets_off |= (uint16_t)(1u << stored->sockets_off.items[i]);
    } else if (strcmp(section->kind, "instrument") == 0 && instrument) {
        switches_set_in_service(switches, instrument->number, !stored->out_of_service);
        if (instrument->has_outputs)
            restore_outputs(&HELD_BY(switches, instrument), &instrument->outputs, stored);
    }
}

static void restore(struct switches *switches, const struct config *config,
                    struct section *sections, struct arena *arena, struct diag *diag)
{
    for (size_t i = 0; i < config->driver_span; i++)
        switches->drivers[i] = (struct driver_switches){.cycled = switches->drivers[i].cycled};
    memset(switches->out_of_service, 0, sizeof switches->out_of_service);
    /* Of two voltmeters on one head, one alone may have analog outputs. */
    FOR_INSTRUMENTS (each, config)
        if (each->has_outputs && !HELD_BY(switches, each).sends_codes)
            HELD_BY(switches, each) = each->outputs;
    for (struct section *section = sections; section; section = section->next) {
        struct stored stored = {0};
        if (keys_read(keys, section, &stored, arena, diag))
            restore_section(switches, config, section, &stored);
        keys_refuse_unknown((const struct key *[]){keys, NULL}, section, diag);
    }
}

static bool load(struct switches *switches, const struct config *config, struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    restore(switches, config, state_read(config, "switches", &arena, &own), &arena, &own);
    bool good = state_explain(config, &own, diag);
    arena_free(&arena);
    return good;
}

void switches_disable(struct switches *switches, const struct config *config)
{
    for (uint32_t i = 0; i < config->driver_span; i++)
        switches->drivers[i].no_switching = true;
    FOR_INSTRUMENTS (each, config)
        HELD_BY(switches, each).sends_codes = false;
}

void switches_reconfigure(struct switches *switches, const struct config *old,
                          const struct config *config)
{
    struct arena arena = {0};
    struct diag diag = {.file = ""};
    char *text = switches_print(switches, old);
    restore(switches, config, ini_parse(text, strlen(text), &arena, &diag), &arena, &diag);
    free(text);
    diag_clear(&diag);
    arena_free(&arena);
}

bool switches_socket_is_off(const struct switches *switches, struct device_location place)
{
    return switches->drivers[place.driver].sockets_off & 1u << (place.device >> 4);
}

bool switches_has_taken_out(const struct switches *switches, uint32_t instrument)
{
    return switches->out_of_service[instrument / 8] >> instrument % 8 & 1;
}

void switches_set_in_service(struct switches *switches, uint32_t instrument, bool in_service)
{
    uint8_t *byte = &switches->out_of_service[instrument / 8];
    unsigned bit = 1u << instrument % 8;
    *byte = (uint8_t)(in_service ? *byte & ~bit : *byte | bit);
}

/* The file in the state folder. */

#define RETRY_INTERVAL SECOND

struct contents {
    char *path; /* NULL without a state folder */
    char *text;
};

struct switch_file {
    struct loop *loop;
    struct contents stored, wanted;
    struct contents draft; /* being written; its text is NULL between writes */
    int error;
    bool freed; /* it is destroyed once the write under way ends */
    struct disk_status disk;
    struct waiter_list for_draft, for_wanted;
    struct timer *retry;
    uint64_t *failures;
};

static const struct outcome done = {.code = RESULT_DONE, .cause = ""};

static void replace(struct contents *contents, struct contents by)
{
    free(contents->path);
    free(contents->text);
    *contents = by;
}

static struct contents contents_of(const struct switches *switches, const struct config *config)
{
    return (struct contents){config->state_dir ? state_path(config, "switches") : NULL,
                             switches_print(switches, config)};
}

static bool needs_writing(const struct switch_file *file)
{
    const struct contents *stored = &file->stored, *wanted = &file->wanted;
    return wanted->path && (!stored->path || strcmp(stored->path, wanted->path) != 0 ||
                            strcmp(stored->text, wanted->text) != 0);
}

static void write_draft(void *context)
{
    struct switch_file *file = context;
    const struct contents *draft = &file->draft;
    file->error = file_replace(draft->path, draft->text, strlen(draft->text)) ? 0 : errno;
}

static void on_hang(void *context)
{
    struct switch_file *file = context;
    if (!file->freed)
        ++*file->failures;
    waiters_end(&file->for_draft, &done);
    waiters_end(&file->for_wanted, &done);
}

static void destroy(struct switch_file *file)
{
    if (*file->disk.fault)
        log_error("what operators have set was never saved, and is lost with this stop");
    replace(&file->stored, (struct contents){0});
    replace(&file->wanted, (struct contents){0});
    disk_status_destroy(&file->disk);
    timer_free(file->retry);
    free(file);
}

static void write_if_changed(void *context);

static void on_written(void *context)
{
    struct switch_file *file = context;
    disk_write_ends(&file->disk, file->error ? strerror(file->error) : NULL);
    if (file->error) {
        if (!file->freed)
            ++*file->failures;
        replace(&file->draft, (struct contents){0});
    } else {
        replace(&file->stored, file->draft);
        file->draft = (struct contents){0};
    }
    waiters_end(&file->for_draft, &done);
    if (file->error && TAILQ_EMPTY(&file->for_wanted))
        timer_after(file->retry, RETRY_INTERVAL);
    else
        write_if_changed(file);
    if (file->freed && !file->draft.text)
        destroy(file);
}

static void write_if_changed(void *context)
{
    struct switch_file *file = context;
    if (file->draft.text)
        return;
    if (needs_writing(file)) {
        file->draft = (struct contents){xstrdup(file->wanted.path), xstrdup(file->wanted.text)};
        waiters_move(&file->for_wanted, &file->for_draft);
        disk_write_begins(&file->disk, file->draft.path);
        loop_offload(file->loop, WORK_STATE, write_draft, on_written, file);
        return;
    }
    disk_clear_fault(&file->disk);
    waiters_end(&file->for_wanted, &done);
}

bool switches_open(struct switches *switches, struct loop *loop, const struct config *config,
                   uint64_t *failures, struct diag *diag)
{
    if (!load(switches, config, diag))
        return false;
    struct switch_file *file = switches->file = NEW(struct switch_file);
    file->loop = loop;
    file->stored = contents_of(switches, config);
    file->retry = timer_new(loop, write_if_changed, file);
    file->failures = failures;
    file->disk = (struct disk_status){
        "state_dir", "what operators set will not outlive a restart until it can be written",
        on_hang, .context = file};
    disk_status_init(&file->disk, loop);
    TAILQ_INIT(&file->for_draft);
    TAILQ_INIT(&file->for_wanted);
    return true;
}

void switches_close(struct switches *switches)
{
    switches->file->freed = true;
    if (!switches_are_being_saved(switches))
        destroy(switches->file);
}

void switches_save(struct switches *switches, const struct config *config, struct waiter *waiter)
{
    struct switch_file *file = switches->file;
    replace(&file->wanted, contents_of(switches, config));
    if (waiter)
        waiter_join(waiter, &file->for_wanted);
    if (file->disk.hangs)
        waiters_end(&file->for_wanted, &done);
    write_if_changed(file);
}

bool switches_are_being_saved(const struct switches *switches)
{
    return switches->file->draft.text;
}

bool switches_cannot_be_saved(const struct switches *switches)
{
    return *switches->file->disk.fault;
}
