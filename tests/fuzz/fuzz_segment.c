/* Edits sound data and command segments, and lets a reader and the gateway loose on them.
 *
 * The input is a list of edits of 7 bytes: flags, a word's index (2 bytes) and its new value (4).
 * An edit may also mend the check words, or nothing would get past them. */
#include <assert.h>

#include "adapters/shm/commands.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzz.h"
#include "tests/unit/planted_segment.h"

enum { RUN = 5, EDIT_BYTES = 7, MAX_EDITS = 64 };
enum { IN_COMMANDS = 1, MEND_CHECKS = 2, FINISH_OPERATIONS = 4 };

/* In place of the engine: acquisitions stay pending, and other operations give `count` bytes. */
struct caller {
    LIST_ENTRY(caller) entry;
    void (*finished)(void *);
    void *context;
    enum result_code code;
    uint8_t *result;
    size_t length;
};

static LIST_HEAD(, caller) callers;

struct caller *caller_new(struct engine *engine, const struct adapter_config *bus,
                          void (*finished)(void *context), void *context)
{
    struct caller *caller = NEW(struct caller);
    *caller = (struct caller){.finished = finished, .context = context};
    LIST_INSERT_HEAD(&callers, caller, entry);
    return caller;
}

void caller_free(struct caller *caller)
{
    LIST_REMOVE(caller, entry);
    free(caller->result);
    free(caller);
}

enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer)
{
    assert(caller->code != RESULT_PENDING);
    free(caller->result);
    caller->length = operation->count % 20000;
    caller->result = xcalloc(caller->length + 1, 1);
    return caller->code = operation->kind == OPERATION_ACQUIRE ? RESULT_PENDING : RESULT_DONE;
}

enum result_code caller_code(const struct caller *caller)
{
    return caller->code;
}

const uint8_t *caller_result(const struct caller *caller, size_t *length)
{
    *length = caller->length;
    return caller->result;
}

const char *caller_cause(const struct caller *caller)
{
    return "";
}

static void finish_operations(void)
{
    struct caller *caller;
    LIST_FOREACH (caller, &callers, entry) {
        if (caller->code == RESULT_PENDING) {
            caller->code = RESULT_DONE;
            caller->finished(caller->context);
        }
    }
}

static void mend_commands(struct daqnet_commands *commands)
{
    commands->command.check =
        CHECK_OF(&commands->command, RUN, offsetof(struct daqnet_commands, command));
    for (unsigned i = 0; i < DAQNET_MAILBOXES; i++) {
        struct daqnet_request *request = &commands->mailboxes[i].request;
        request->check = CHECK_OF(request, RUN, mailbox_offset(i));
    }
}

/* `sound` is the map before any edit. */
static void mend_data(struct daqnet_header *header, const struct daqnet_map *sound)
{
    uint32_t run = header->map.run;
    header->map.check = CHECK_OF(&header->map, run, offsetof(struct daqnet_header, map));
    struct daqnet_definition *definitions = (struct daqnet_definition *)(header + 1);
    for (size_t i = 0; i < sound->dataCount; i++) {
        char units[32] = "";
        if (definitions[i].dataBlock[0] != 'F' && definitions[i].dataOffset < sound->fastDataOffset)
            memcpy(units, (char *)header + definitions[i].dataOffset, sizeof units);
        definitions[i].check =
            definition_check(&definitions[i], units, run, sizeof *header + i * sizeof *definitions);
    }
}

static void read_everything(const void *bytes, size_t size)
{
    struct daqnet_view view;
    if (!daqnet_view_init(&view, bytes, size))
        return;
    struct daqnet_state state;
    daqnet_view_state(&view, &state);
    struct daqnet_channel channel;
    for (uint32_t i = 0; i < view.map.dataCount; i++) {
        if (daqnet_view_channel(&view, i, &channel) != DAQNET_OK)
            continue;
        assert(strlen(channel.name) < 64 && strlen(channel.unit) < 32);
        struct daqnet_reading reading;
        view_reading(&view, channel.number, 0, &reading);
        struct daqnet_block block;
        for (uint32_t half = 0; half < 2; half++)
            if (daqnet_view_block(&view, &channel, half, &block) == DAQNET_OK)
                assert(block.count <= DAQNET_MAX_SAMPLES);
    }
}

/* Of the command segment, only the head and the requests are read, so edits go there. */
static size_t command_offset(uint16_t index)
{
    unsigned part = index / 16 % (DAQNET_MAILBOXES + 1);
    return (part ? mailbox_offset(part - 1) : 0) + (size_t)(index % 16) * 4;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_config bus = {.label = "shm"};
    struct shm_writer *writer = writer_new(planted_config(), RUN);
    struct daqnet_header *header = xcalloc(writer_size(writer), 1);
    writer_begin(writer, header);
    plant_block(writer, 1);
    struct daqnet_map sound = header->map;
    struct daqnet_commands *shared = NEW(struct daqnet_commands);
    shared->label = command_label(RUN);
    struct shm_command_counters counters = {0};
    struct shm_commands *commands = commands_new(NULL, &bus, shared, RUN, &counters);

    for (size_t at = 0; at + EDIT_BYTES <= MIN(size, EDIT_BYTES * MAX_EDITS); at += EDIT_BYTES) {
        uint16_t index = get_le16(data + at + 1);
        if (data[at] & IN_COMMANDS) {
            memcpy((char *)shared + command_offset(index), data + at + 3, 4);
            if (data[at] & MEND_CHECKS)
                mend_commands(shared);
            commands_serve_command_word(commands);
            commands_serve_mailboxes(commands);
        } else {
            memcpy((char *)header + index * 4u % sound.size, data + at + 3, 4);
            if (data[at] & MEND_CHECKS)
                mend_data(header, &sound);
            read_everything(header, sound.size);
            writer_verify(writer);
        }
        if (data[at] & FINISH_OPERATIONS)
            finish_operations();
    }
    commands_free(commands);
    assert(LIST_EMPTY(&callers));
    free(shared);
    free(header);
    writer_free(writer);
    return 0;
}
