/* Which number each driver, instrument or channel is to have for good: the one under which the
 * state folder knows it, or else one that has never been used. */
#pragma once

#include "gateway/storage/numbering.h"

struct claim {
    const char *name, *meaning;
    const struct section *section; /* that has or gets its `number`; NULL if there is none yet */
    uint32_t wish;                 /* as the file stands */
    bool deliberate;               /* the file asks for that number in so many words */
    bool is_other; /* than what was known by this meaning, since what it hangs on is new */
    /* The outcome. */
    uint32_t number;
    bool known;
};

/* `record` may be empty. False if the numbers have run out. */
bool allot_numbers(struct claim *claims, size_t count, enum number_kind kind,
                   const struct numbering *record);
