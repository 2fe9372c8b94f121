#include "adapters/http/search.h"

#include <fnmatch.h>
#include <locale.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

#define SPACES " \t"
#define GLOB_SIGNS "*?["

static bool is_ascii(const char *text)
{
    while (*text && (unsigned char)*text < 0x80)
        text++;
    return !*text;
}

/* Returns what follows the glob's NUL. */
static char *write_anywhere_glob(char *out, const char *word)
{
    *out++ = '*';
    for (; *word; word++) {
        if (strchr(GLOB_SIGNS "\\", *word))
            *out++ = '\\';
        *out++ = *word;
    }
    return stpcpy(out, "*") + 1;
}

/* The no-break space and the full-width space, which some keyboards give, divide words too. */
static void make_spaces_plain(char *text)
{
    static const char *const spaces[] = {"\xc2\xa0", "\xe3\x80\x80"};
    for (size_t i = 0; i < ARRAY_LEN(spaces); i++)
        for (char *space = text; (space = strstr(space, spaces[i]));)
            memset(space, ' ', strlen(spaces[i]));
}

void search_parse(struct search *search, const char *text)
{
    char *words = text_format(search->storage, SEARCH_BYTES, "%s", text), *rest;
    char *spare = words + SEARCH_BYTES;
    make_spaces_plain(words);
    search->count = 0;
    for (char *word = strtok_r(words, SPACES, &rest); word && search->count < SEARCH_WORDS;
         word = strtok_r(NULL, SPACES, &rest)) {
        const char *anywhere = is_ascii(word) ? NULL : spare;
        if (anywhere)
            spare = write_anywhere_glob(spare, word);
        search->words[search->count++] =
            (struct search_word){word, anywhere, strpbrk(word, GLOB_SIGNS) != NULL};
    }
}

/* The program's own locale knows only ASCII. So does this, on a system without C.UTF-8. */
static bool fits(const char *glob, const char *text)
{
    static locale_t utf8;
    if (is_ascii(text))
        return fnmatch(glob, text, FNM_CASEFOLD) == 0;
    if (!utf8)
        utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);
    locale_t before = uselocale(utf8);
    bool fitting = fnmatch(glob, text, FNM_CASEFOLD) == 0;
    uselocale(before);
    return fitting;
}

static bool word_is_found(const struct search_word *word, const char *text)
{
    return (word->anywhere ? fits(word->anywhere, text) : strcasestr(text, word->text) != NULL) ||
           (word->is_glob && fits(word->text, text));
}

word_set search_missing(const struct search *search, word_set words, const char *text)
{
    for (size_t i = 0; i < search->count; i++)
        if (words >> i & 1 && word_is_found(&search->words[i], text))
            words &= ~(1u << i);
    return words;
}
