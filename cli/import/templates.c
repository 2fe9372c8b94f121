/* Gathers into a [template] the keys that the steps under one `default:` step have in common. */
#include <stdlib.h>
#include <string.h>

#include "cli/import/import.h"

static const char *next_line(const char *line)
{
    return strchr(line, '\n') + 1;
}

static size_t line_length(const char *line)
{
    return (size_t)(next_line(line) - line);
}

/* The line of `keys` that has the same key as `line`, or NULL. */
static const char *find_key(const char *keys, const char *line)
{
    size_t length = strcspn(line, "=") + 1;
    while (*keys && strncmp(keys, line, length) != 0)
        keys = next_line(keys);
    return *keys ? keys : NULL;
}

static bool is_same_line(const char *line, const char *other)
{
    return other && strncmp(line, other, line_length(line)) == 0;
}

/* The line that more than half of the steps have for this key, by Boyer and Moore's vote. NULL if
 * there is none, or if a step lacks the key, since it could not take the template's away. */
static const char *usual_line(const struct imported_template *template, const char *key_line)
{
    const char *leader = NULL;
    size_t lead = 0, votes = 0;
    for (const struct imported_step *step = template->first; step; step = step->next_alike) {
        const char *line = find_key(step->keys, key_line);
        if (!line)
            return NULL;
        leader = lead ? leader : line;
        lead = is_same_line(leader, line) ? lead + 1 : lead - 1;
    }
    for (const struct imported_step *step = template->first; step && leader;
         step = step->next_alike)
        votes += is_same_line(leader, find_key(step->keys, key_line));
    return 2 * votes > template->step_count ? leader : NULL;
}

/* Where a head is plugged in belongs in its own section, however many share that number. */
static bool is_place(const char *line)
{
    return find_key("socket =\nbranch =\nsource_socket =\nsource_branch =\n", line);
}

static void choose_keys(struct imported_template *template, struct arena *arena)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    for (const char *line = template->first->keys; *line; line = next_line(line)) {
        const char *usual = is_place(line) ? NULL : usual_line(template, line);
        if (usual)
            fwrite(usual, 1, line_length(usual), out);
    }
    fclose(out);
    template->keys = arena_text(arena, text, length);
    free(text);
}

void templates_choose(struct imported_step *steps, struct arena *arena)
{
    for (struct imported_step *step = steps; step; step = step->next) {
        struct imported_template *template = step->template;
        if (!template || step->skip_reason)
            continue;
        *(template->last ? &template->last->next_alike : &template->first) = step;
        template->last = step;
        template->step_count++;
    }
    struct name_index counts = {0};
    for (struct imported_step *step = steps; step; step = step->next) {
        struct imported_template *template = step->template;
        if (!template || template->first != step || template->step_count < 2)
            continue;
        name_index_add(&counts, step->type, arena_alloc(arena, 1, sizeof(unsigned)));
        unsigned *count = name_index_find(&counts, step->type);
        template->name =
            ++*count == 1 ? step->type : arena_printf(arena, "%s_%u", step->type, *count);
        choose_keys(template, arena);
    }
    name_index_free(&counts);
}

void template_print_own_keys(const struct imported_step *step, FILE *out)
{
    fprintf(out, "template = %s\n", step->template->name);
    for (const char *line = step->keys; *line; line = next_line(line))
        if (!is_same_line(line, find_key(step->template->keys, line)))
            fwrite(line, 1, line_length(line), out);
}
