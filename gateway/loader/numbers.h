/* Gives out the numbers of drivers, instruments and channels, around those that are pinned. */
#pragma once

#include "gateway/loader/loader.h"

#define UNPINNED UINT32_MAX

/* The value of a key such as `number`, or UNPINNED if it is absent or unreadable. */
uint32_t pinned_number(const struct section *section, const char *key);

/* A [channel] section with nothing but `number`, which may outlive its channel. */
bool is_only_a_pin(const struct section *section);

/* Counts sections in the order of the file. */
struct section_count {
    uint32_t next; /* for a section that pins none */
    bool follows_a_pin;
    uint8_t is_pinned[MAX_INSTRUMENTS / 8];
};

/* Notes the pins of one kind of section in a count that began zeroed. */
void count_reserve(struct section_count *count, struct section *sections, const char *kind);

/* Goes on from the number that `section` has got. */
void count_pass(struct section_count *count, const struct section *section, uint32_t number);

/* Numbers the channels of all sources, of which those that are not pinned are UNPINNED so far. */
void number_channels(struct loader *loader);
