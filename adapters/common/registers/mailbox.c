#include "adapters/common/registers/mailbox.h"

#include <string.h>

#include "proto/bytes.h"

static void start(struct mailbox *mailbox, const char *peer)
{
    struct operation operation = operation_from_words(mailbox->words);
    operation.delay = words_get(mailbox->order, &mailbox->words[MAILBOX_DELAY]);
    operation.count = words_get(mailbox->order, &mailbox->words[MAILBOX_COUNT]);
    words_put(mailbox->order, 0, &mailbox->words[MAILBOX_OFFSET]);
    mailbox->started_tag = mailbox->words[MAILBOX_TAG];
    caller_start(mailbox->caller, &operation, peer);
}

bool mailbox_write(struct mailbox *mailbox, uint32_t first, uint32_t count, const uint16_t *words,
                   const char *peer)
{
    bool has_tag = first <= MAILBOX_TAG && MAILBOX_TAG < first + count;
    uint16_t tag = has_tag ? words[MAILBOX_TAG - first] : 0;
    bool starts = tag != 0 && tag != mailbox->words[MAILBOX_TAG];
    if (starts && caller_code(mailbox->caller) == RESULT_PENDING)
        return false;
    memcpy(&mailbox->words[first], words, count * sizeof *words);
    if (starts)
        start(mailbox, peer);
    return true;
}

void mailbox_window(const struct mailbox *mailbox, uint16_t words[MAILBOX_WINDOW_WORDS])
{
    uint8_t window[2 * MAILBOX_WINDOW_WORDS] = {0};
    size_t length, offset = words_get(mailbox->order, &mailbox->words[MAILBOX_OFFSET]);
    const uint8_t *result = caller_result(mailbox->caller, &length);
    if (offset < length)
        memcpy(window, result + offset, MIN(length - offset, sizeof window));
    for (size_t i = 0; i < MAILBOX_WINDOW_WORDS; i++)
        words[i] = get_be16(window + 2 * i);
}
