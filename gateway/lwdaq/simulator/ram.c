#include "gateway/lwdaq/simulator/ram.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

static uint8_t **page_of(struct ram *ram)
{
    return &ram->pages[ram->address % ram->size / RAM_PAGE];
}

static bool is_zero(const uint8_t *bytes, size_t count)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, count - 1) == 0;
}

void ram_store(struct ram *ram, const uint8_t *bytes, size_t count)
{
    for (size_t piece; count; bytes += piece, count -= piece, ram->address += (uint32_t)piece) {
        uint8_t **page = page_of(ram);
        piece = MIN(count, RAM_PAGE - ram->address % RAM_PAGE);
        if (!*page && !is_zero(bytes, piece))
            *page = xcalloc(RAM_PAGE, 1);
        if (*page && !ram->frozen)
            memcpy(*page + ram->address % RAM_PAGE, bytes, piece);
        ram->recent = bytes[piece - 1];
    }
}

void ram_load(struct ram *ram, uint8_t *bytes, size_t count)
{
    for (size_t piece; count; bytes += piece, count -= piece, ram->address += (uint32_t)piece) {
        const uint8_t *page = *page_of(ram);
        piece = MIN(count, RAM_PAGE - ram->address % RAM_PAGE);
        if (page)
            memcpy(bytes, page + ram->address % RAM_PAGE, piece);
        else
            memset(bytes, 0, piece);
    }
}

void ram_free(struct ram *ram)
{
    for (size_t i = 0; i < ARRAY_LEN(ram->pages); i++)
        free(ram->pages[i]);
    memset(ram->pages, 0, sizeof ram->pages);
}
