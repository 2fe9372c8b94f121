/* Any bytes as a numbers file: it is refused with a cause, or is written back with the same
 * numbers. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/loader/site.h"
#include "tests/fuzz/fuzz.h"

/* Returns the text that `lwgate pin` would write for it, or NULL if it is refused. */
static char *rewrite(const char *text, size_t length)
{
    struct number_list lists[NUMBER_KINDS] = {0};
    struct arena arena = {0};
    struct diag diag = {.file = "numbers.conf"};
    bool good = number_lists_parse(lists, text, length, &(struct ini_count){0}, &arena, &diag);
    assert(good == !diag.errors);
    const char **names[NUMBER_KINDS];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS && good; kind++) {
        names[kind] = arena_alloc(&arena, number_limit(kind), sizeof(char *));
        for (uint32_t number = 0; number < lists[kind].span; number++)
            if (lists[kind].entries[number])
                names[kind][number] = lists[kind].entries[number]->value;
    }
    char *written = good ? numbers_file_text(names) : NULL;
    number_lists_free(lists);
    diag_clear(&diag);
    arena_free(&arena);
    return written;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *first = rewrite((const char *)data, size);
    char *second = first ? rewrite(first, strlen(first)) : NULL;
    assert(!first || (second && strcmp(first, second) == 0));
    free(first);
    free(second);
    return 0;
}
