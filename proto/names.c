#include "proto/names.h"

#include <string.h>

#include "proto/bytes.h"

enum { HASH_CHARACTERS = 10 };

uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        hash = (hash ^ ((const uint8_t *)bytes)[i]) * UINT64_C(0x100000001b3);
    return hash;
}

uint64_t hash_text(uint64_t hash, const char *text)
{
    return hash_bytes(hash, text, strlen(text) + 1);
}

void name_with_hash(const char *name, size_t limit, char *out)
{
    size_t length = MIN(strlen(name), limit - HASH_CHARACTERS - 1);
    memcpy(out, name, length);
    out[length++] = '_';
    uint64_t hash = hash_text(HASH_START, name) >> 14; /* FNV's low bits mix poorly */
    for (int i = 0; i < HASH_CHARACTERS; i++, hash >>= 5)
        out[length++] = "0123456789abcdefghijklmnopqrstuv"[hash & 31];
    out[length] = '\0';
}

void name_shorten(const char *name, size_t limit, char *out)
{
    size_t length = strlen(name);
    if (length <= limit)
        memcpy(out, name, length + 1);
    else
        name_with_hash(name, limit, out);
}
