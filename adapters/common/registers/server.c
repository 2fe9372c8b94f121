#include "adapters/common/registers/server.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/common/registers/map.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

static void start_operation(struct register_mailbox *mailbox, const char *peer)
{
    struct operation operation = operation_from_words(mailbox->words);
    operation.delay = words_get(mailbox->order, &mailbox->words[MAILBOX_DELAY]);
    operation.count = words_get(mailbox->order, &mailbox->words[MAILBOX_COUNT]);
    words_put(mailbox->order, 0, &mailbox->words[MAILBOX_OFFSET]);
    mailbox->started_tag = mailbox->words[MAILBOX_TAG];
    caller_start(mailbox->caller, &operation, peer);
}

/* Stores writable words, and starts the operation if they hold a new tag. Returns false, and
 * changes nothing, if they do while an operation is pending. */
static bool mailbox_write(struct register_mailbox *mailbox, uint32_t first, uint32_t count,
                          const uint16_t *words, const char *peer)
{
    bool has_tag = first <= MAILBOX_TAG && MAILBOX_TAG < first + count;
    uint16_t tag = has_tag ? words[MAILBOX_TAG - first] : 0;
    bool starts = tag != 0 && tag != mailbox->words[MAILBOX_TAG];
    if (starts && caller_code(mailbox->caller) == RESULT_PENDING)
        return false;
    memcpy(&mailbox->words[first], words, count * sizeof *words);
    if (starts)
        start_operation(mailbox, peer);
    return true;
}

static void mailbox_window(const struct register_mailbox *mailbox,
                           uint16_t words[MAILBOX_WINDOW_WORDS])
{
    uint8_t window[2 * MAILBOX_WINDOW_WORDS] = {0};
    size_t length, offset = words_get(mailbox->order, &mailbox->words[MAILBOX_OFFSET]);
    const uint8_t *result = caller_result(mailbox->caller, &length);
    if (offset < length)
        memcpy(window, result + offset, MIN(length - offset, sizeof window));
    for (size_t i = 0; i < MAILBOX_WINDOW_WORDS; i++)
        words[i] = get_be16(window + 2 * i);
}

struct register_space {
    struct engine *engine;
    enum word_order order;
    struct value_format values;
    struct register_mailbox mailboxes[MAILBOXES];
};

struct register_space *registers_new(struct engine *engine, const struct adapter_config *bus,
                                     enum word_order order, struct value_format values)
{
    struct register_space *space = NEW(struct register_space);
    space->engine = engine;
    space->order = order;
    space->values = values;
    for (size_t i = 0; i < MAILBOXES; i++)
        space->mailboxes[i] = (struct register_mailbox){
            .caller = caller_new(engine, bus, NULL, NULL), .order = order};
    return space;
}

void registers_free(struct register_space *space)
{
    for (size_t i = 0; i < MAILBOXES; i++)
        caller_free(space->mailboxes[i].caller);
    free(space);
}

static void read_field(const struct register_space *space, const struct register_field *field,
                       const struct register_source *source, uint16_t *words)
{
    if (field->type == REGISTER_BYTES)
        mailbox_window(&space->mailboxes[source->number], words);
    else if (!field->get)
        memcpy(words, &space->mailboxes[source->number].words[field->offset],
               register_words(field) * sizeof *words);
    else if (field->type == REGISTER_UINT16)
        words[0] = (uint16_t)field->get(source);
    else if (register_as_served(field, &space->values)->type == REGISTER_INT16)
        words_put(ORDER_CDAB, field->get(source) & 0xFFFF, words); /* the value, and then 0 */
    else
        words_put(space->order, field->get(source), words);
}

void registers_read(const struct register_space *space, uint32_t page, uint32_t first,
                    uint32_t count, uint16_t *words)
{
    struct register_source source = {space->engine,  engine_channels(space->engine),
                                     &space->values, space->mailboxes,
                                     clock_now(),    0};
    for (uint32_t done = 0; done < count;) {
        struct register_place place = register_at(first + done);
        if (!place.field) {
            words[done++] = 0;
            continue;
        }
        uint16_t whole[MAILBOX_WINDOW_WORDS];
        source.number =
            place.record + (place.block == &channel_block ? page * CHANNELS_PER_PAGE : 0);
        read_field(space, place.field, &source, whole);
        uint32_t wanted = MIN(register_words(place.field) - place.word, count - done);
        memcpy(words + done, whole + place.word, wanted * sizeof *words);
        done += wanted;
    }
}

enum register_write_result registers_write(struct register_space *space, uint32_t first,
                                           uint32_t count, const uint16_t *words, const char *peer)
{
    for (uint32_t i = 0; i < count; i++)
        if (!register_is_writable(register_at(first + i).field))
            return WRITE_NOT_WRITABLE;
    /* Only mailboxes have writable words, and one write can never reach two mailboxes. */
    uint32_t number = register_at(first).record;
    uint32_t offset = first - register_address(&mailbox_block, number);
    char origin[128];
    text_format(origin, sizeof origin, "%s, mailbox %u", peer, number);
    return mailbox_write(&space->mailboxes[number], offset, count, words, origin) ? WRITE_DONE
                                                                                  : WRITE_BUSY;
}

static const struct stream_settings *streams_of(const struct adapter_config *self)
{
    return &((const struct register_settings *)self->settings)->streams;
}

static void check_serial_is_free(const struct adapter_config *self, const struct config *config,
                                 const struct ini_entry *serial, struct diag *diag)
{
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++) {
        const struct ini_entry *other = section_find(config->adapters[i]->section, "serial");
        if (other && strcmp(other->value, serial->value) == 0)
            diag_error(
                diag, serial->line, "serial: [%s] on %s has this device already; give each its own",
                config->adapters[i]->label, diag_place(diag, other->line, serial->line).text);
    }
}

void register_server_check(const struct adapter_config *self, const struct config *config,
                           uint32_t max_channels, struct diag *diag)
{
    const struct section *section = self->section;
    const struct ini_entry *serial = section_find(section, "serial");
    uint32_t baud = streams_of(self)->serial.baud;
    if (!serial && !section_find(section, "listen"))
        diag_error(diag, section->line,
                   "[%s] serves no one; add a line listen = PORT or serial = DEVICE", self->label);
    if (serial)
        check_serial_is_free(self, config, serial, diag);
    if (baud && !serial_has_baud(baud))
        diag_error(diag, section_line(section, "baud"),
                   "baud: %u is not a standard rate; use one such as 9600, 19200 or 115200", baud);
    if (config->channel_span > max_channels)
        diag_warning(diag, section->line,
                     "[%s] reaches only the first %u channels, and the numbers run to %u; give the "
                     "ones that it needs low numbers with first_channel",
                     self->label, max_channels, config->channel_span - 1);
}

bool register_server_open(struct register_server *server, struct engine *engine,
                          const struct adapter_config *self, const struct stream_protocol *tcp,
                          const struct stream_protocol *serial, struct diag *diag)
{
    const struct register_settings *settings = self->settings;
    struct stream_server_options plan = {
        .group = self->kind->name,
        .label = self->label,
        .settings = &settings->streams,
        .allow = &self->allow,
        .line = section_line(self->section, "listen"),
        .tcp = *tcp,
        .serial = *serial,
    };
    server->engine = engine;
    server->config = self;
    server->streams = stream_server_open(engine_loop(engine), &plan, diag);
    if (server->streams)
        server->space = registers_new(engine, self, settings->word_order, settings->values);
    return server->streams != NULL;
}

void register_server_close(struct adapter *adapter)
{
    struct register_server *server = (struct register_server *)adapter;
    stream_server_close(server->streams);
    registers_free(server->space);
    free(server);
}

bool register_server_health(const struct adapter *adapter, char *text, size_t size)
{
    return stream_server_health(((const struct register_server *)adapter)->streams, text, size);
}

bool register_server_local_address(const struct adapter_config *self, struct endpoint *address)
{
    *address = endpoint_for_local_client(&streams_of(self)->listen);
    return address->length != 0;
}
