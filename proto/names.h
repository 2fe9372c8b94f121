/* Hashes of names, and short forms for formats that cannot hold a whole name. Users store both
 * (map checksums, record names), so neither may ever change. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define HASH_START UINT64_C(0xcbf29ce484222325)

/* FNV-1a. Pass HASH_START, or an earlier result to go on. hash_text includes the NUL. */
uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t length);
uint64_t hash_text(uint64_t hash, const char *text);

/* Writes at most `limit` (16 or more) characters and a NUL. A name that fits is kept. */
void name_shorten(const char *name, size_t limit, char *out);

/* As name_shorten, but always the start of the name, '_' and ten characters of its hash. */
void name_with_hash(const char *name, size_t limit, char *out);
