/* A mailbox: the registers through which one master runs operations. Private to this folder. */
#pragma once

#include "gateway/engine/operations.h"
#include "proto/word_order.h"

enum {
    MAILBOX_DELAY = 6,
    MAILBOX_COUNT = 8,
    MAILBOX_TAG = 12,
    MAILBOX_OFFSET = 20,
    MAILBOX_STORED_WORDS = 22,
    MAILBOX_WINDOW_WORDS = 100,
};

struct mailbox {
    struct caller *caller;
    enum word_order order;
    uint16_t words[MAILBOX_STORED_WORDS]; /* as written, so in `order` */
    uint16_t started_tag;
};

/* Stores writable words, and starts the operation if they hold a new tag. Returns false, and
 * changes nothing, if they do while an operation is pending. */
bool mailbox_write(struct mailbox *mailbox, uint32_t first, uint32_t count, const uint16_t *words,
                   const char *peer);

void mailbox_window(const struct mailbox *mailbox, uint16_t words[MAILBOX_WINDOW_WORDS]);
