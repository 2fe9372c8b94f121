#include <ctype.h>
#include <string.h>

#include "cli/import/import.h"
#include "proto/tcl.h"

struct parser {
    struct arena *arena;
    struct import_messages *messages;
    char *word; /* scratch, as long as the script */
};

/* A copy with comment lines blanked and every line ending made LF, so that lines keep their
 * numbers. */
static char *clean_copy(const char *text, size_t length, struct arena *arena)
{
    char *copy = arena_alloc(arena, length + 1, 1), *out = copy;
    bool line_is_blank = true, in_comment = false;
    for (size_t i = length >= 3 && memcmp(text, "\xef\xbb\xbf", 3) == 0 ? 3 : 0; i < length; i++) {
        char c = text[i];
        if (c == '\r' && i + 1 < length && text[i + 1] == '\n')
            continue;
        if (c == '\r' || c == '\n') {
            *out++ = '\n';
            line_is_blank = true;
            in_comment = false;
            continue;
        }
        in_comment |= line_is_blank && c == '#';
        line_is_blank &= c == ' ' || c == '\t';
        if (!in_comment)
            *out++ = c;
    }
    return copy;
}

/* Trimmed, and with each run of white space made one space. */
static char *keep_word(struct parser *parser)
{
    char *out = parser->word;
    for (const char *in = parser->word; *in; in++)
        if (!isspace((unsigned char)*in))
            *out++ = *in;
        else if (out > parser->word && out[-1] != ' ')
            *out++ = ' ';
    out -= out > parser->word && out[-1] == ' ';
    return arena_text(parser->arena, parser->word, (size_t)(out - parser->word));
}

static const char *without_colon(char *word)
{
    size_t length = strlen(word);
    if (length && word[length - 1] == ':')
        word[length - 1] = '\0';
    return word;
}

static bool is_step_type(const char *word)
{
    return strcmp(word, "acquire:") == 0 || strcmp(word, "default:") == 0 ||
           strcmp(word, "acquisifier:") == 0;
}

static bool parse_pairs(struct parser *parser, struct tcl_reader *reader, struct script_step *step)
{
    struct ini_entry **end = &step->fields;
    bool in_config = false;
    enum tcl_result result;
    unsigned line, value_line;
    while ((result = tcl_next_word(reader, parser->word, &line)) == TCL_WORD) {
        char *key = keep_word(parser);
        if (is_step_type(key))
            return import_warning(parser->messages, line,
                                  "this step and the one before are left out, as no end. stands "
                                  "between them; add it");
        if (!in_config && strcmp(key, "config:") == 0) {
            in_config = true;
            end = &step->parameters;
            continue;
        }
        if (!in_config && (!*key || key[strlen(key) - 1] != ':')) {
            import_messages_add(
                parser->messages, DIAG_WARNING, line, "no field",
                "'%.60s' is not a field, and is left out; quote a value that has spaces", key);
            continue;
        }
        struct tcl_reader before = *reader;
        result = tcl_next_word(reader, parser->word, &value_line);
        if (result == TCL_UNBALANCED)
            break;
        /* A field that was left empty must not swallow the next one. */
        size_t length = result == TCL_WORD ? strlen(parser->word) : 0;
        if (!in_config && (result == TCL_END ||
                           (value_line > line && length && parser->word[length - 1] == ':'))) {
            *reader = before;
            continue;
        }
        if (result == TCL_END)
            return import_warning(parser->messages, line,
                                  "this step is left out, as a parameter has no value; add it");
        *end = arena_alloc(parser->arena, 1, sizeof **end);
        **end = (struct ini_entry){
            .key = in_config ? key : without_colon(key), .value = keep_word(parser), .line = line};
        end = &(*end)->next;
    }
    return result == TCL_END ||
           import_warning(parser->messages, line,
                          "this step is left out, as a brace or quote is not closed; correct it");
}

static struct script_step *parse_step(struct parser *parser, struct tcl_reader reader)
{
    struct script_step *step = arena_alloc(parser->arena, 1, sizeof *step);
    if (tcl_next_word(&reader, parser->word, &step->line) != TCL_WORD) {
        import_warning(parser->messages, step->line,
                       "this step is left out, as it has no type; begin it with acquire:");
        return NULL;
    }
    step->type = without_colon(keep_word(parser));
    return parse_pairs(parser, &reader, step) ? step : NULL;
}

struct script_step *script_parse(const char *text, size_t length, struct arena *arena,
                                 struct import_messages *messages)
{
    struct parser parser = {arena, messages, arena_alloc(arena, length + 1, 1)};
    struct script_step *first = NULL, **end = &first;
    const char *at = clean_copy(text, length, arena);
    unsigned line = 1, number = 0;
    for (const char *stop; (stop = strstr(at, "\nend.")); at = stop + strlen("\nend.")) {
        number++;
        if ((*end = parse_step(&parser, (struct tcl_reader){at, stop, line}))) {
            (*end)->number = number;
            end = &(*end)->next;
        }
        for (; at <= stop; at++)
            line += *at == '\n';
    }
    if (tcl_next_word(&(struct tcl_reader){at, at + strlen(at), line}, parser.word, &line) !=
        TCL_END)
        import_warning(messages, line,
                       "the rest of the file is left out, as no line begins with end.; add one");
    return first;
}

const char *script_field(const struct script_step *step, const char *name)
{
    for (const struct ini_entry *field = step->fields; field; field = field->next)
        if (strcmp(field->key, name) == 0)
            return field->value;
    return "";
}
