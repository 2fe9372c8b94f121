#include "adapters/common/registers/space.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/common/registers/mailbox.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

struct register_space {
    struct engine *engine;
    enum word_order order;
    struct value_format values;
    struct mailbox mailboxes[MAILBOXES];
};

struct register_space *registers_new(struct engine *engine, const struct adapter_config *bus,
                                     enum word_order order, struct value_format values)
{
    struct register_space *space = NEW(struct register_space);
    space->engine = engine;
    space->order = order;
    space->values = values;
    for (size_t i = 0; i < MAILBOXES; i++)
        space->mailboxes[i] =
            (struct mailbox){.caller = caller_new(engine, bus, NULL, NULL), .order = order};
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

enum write_outcome registers_write(struct register_space *space, uint32_t first, uint32_t count,
                                   const uint16_t *words, const char *peer)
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
