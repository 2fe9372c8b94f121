/* The words of a `search` parameter, and the texts in which they are found. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { SEARCH_BYTES = 800, SEARCH_WORDS = 16 };

/* Every word must be found, in any case and any alphabet. A word is found in a text that contains
 * it, or that fits it as a glob. */
struct search {
    size_t count;
    struct search_word {
        const char *text;
        const char *anywhere; /* a glob for "contains it"; NULL for ASCII, which has a faster way */
        bool is_glob;
    } words[SEARCH_WORDS];
    char storage[3 * SEARCH_BYTES + 4 * SEARCH_WORDS];
};

typedef unsigned word_set; /* a bit for each word */

/* What goes beyond SEARCH_BYTES or SEARCH_WORDS is left out. `search` points into itself, so it
 * cannot be copied afterwards. */
void search_parse(struct search *search, const char *text);

static inline word_set search_all_words(const struct search *search)
{
    return (1u << search->count) - 1;
}

/* Those of the words that are not found in `text`. */
word_set search_missing(const struct search *search, word_set words, const char *text);
