/* [computed] sections, and the order in which their formulas are worked out. */
#include <assert.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/formula.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define SHORTEST_LIKELY_PERIOD (50 * MILLISECOND)
#define BUSY_INPUTS_PER_SECOND 1e7

/* Of all formulas together. Each pattern is tried on every channel. */
enum { MAX_PATTERNS = 1000, MAX_MATCHES = 200000, MAX_PATTERN_LENGTH = 4096 };

struct computed_keys {
    const struct formula *formula;
    uint32_t first_channel;
};

static bool parse_formula(const struct key_input *input, void *field)
{
    const struct formula **formula = field;
    const char *text;
    char error[FORMULA_ERROR_SIZE];
    if (!key_text.parse(input, &text))
        return false;
    *formula = formula_parse(text, input->arena, error);
    return *formula || key_refuse(input, "%s", error);
}

static const struct key_type key_formula = {sizeof(void *), "formula", parse_formula};

const struct key computed_keys[] = {
    {KEY(struct computed_keys, formula, key_formula), .required = true,
     .doc = "Its raw value, with each channel's name in braces"},
    {KEY(struct computed_keys, first_channel, key_integer), .max = MAX_CHANNELS - 1,
     .doc = "Pins its number, and the count of channels goes on from there"},
    {0},
};

/* `formula` is NULL after an error, which a comment sign may have caused. */
static void warn_of_ambiguities(struct loader *loader, const struct section *section,
                                const struct formula *formula)
{
    const struct ini_entry *entry = section_find(section, "formula");
    unsigned found = formula ? formula->ambiguities : 0;
    if (entry && entry->hash_comment && formula_may_continue(entry->hash_comment))
        found |= AMBIGUOUS_COMMENT;
    for (unsigned each = 1; entry && each <= found; each <<= 1)
        if (found & each)
            diag_warning(loader->diag, entry->line, "formula: %s", formula_ambiguity_text(each));
}

static bool load_formula(struct loader *loader, struct source_config *source)
{
    struct section *section = source->section;
    struct arena *arena = &loader->config->arena;
    struct computed_keys keys = {0};
    struct channel_config *channel = arena_alloc(arena, 1, sizeof *channel);
    *channel = plain_channel;
    channel->name = section->name;
    channel->unit = "";
    channel->max_age = NEVER;
    bool good = keys_read(computed_keys, section, &keys, arena, loader->diag);
    warn_of_ambiguities(loader, section, keys.formula);
    good &= read_channel_keys(loader, section, channel);
    keys_refuse_unknown((const struct key *[]){computed_keys, CHANNEL_KEYS, NULL}, section,
                        loader->diag);
    if (!good)
        return false;
    struct computed_config *computed = arena_alloc(
        arena, 1, sizeof *computed + keys.formula->input_count * sizeof *computed->inputs);
    computed->input_count = keys.formula->input_count;
    computed->formula = keys.formula;
    computed->channel = channel;
    source->origin = "a formula";
    source->channels = channel;
    source->channel_count = 1;
    source->fingerprint = hash_text(HASH_START, keys.formula->text);
    source->computed = computed;
    return true;
}

static unsigned line_of(const struct computed_config *computed)
{
    return section_line(computed->channel->source->section, "formula");
}

static void refuse_name(struct loader *loader, const struct computed_config *computed,
                        const char *name)
{
    const struct instrument_config *instrument = config_find_instrument(loader->config, name);
    if (instrument)
        diag_error(loader->diag, line_of(computed),
                   "formula: %s is an instrument; name one of its channels, as in {%s}", name,
                   instrument->channels[0].name);
    else if (!belongs_to_broken_source(loader, name))
        diag_error(loader->diag, line_of(computed),
                   "formula: there is no channel %.70s; use a name that `lwgate check` lists",
                   name);
}

/* The channels of one formula's names, and what all formulas' patterns have taken so far. */
struct input_search {
    struct loader *loader;
    struct channel_config **found;
    uint32_t count;
    size_t patterns, matches;
};

static void find_channel(struct input_search *search, const struct computed_config *computed,
                         const char *name)
{
    const struct config *config = search->loader->config;
    struct channel_config *input = name_index_find(&config->channel_names, name);
    if (!input)
        refuse_name(search->loader, computed, name);
    /* One that could not get its number has an error of its own. */
    else if (config_channel(config, input->number) == input)
        search->found[search->count++] = input;
}

/* In the order of their numbers, so that sorting a table does not change how a sum is rounded. */
static void find_matches(struct input_search *search, const struct computed_config *computed,
                         const char *pattern)
{
    struct loader *loader = search->loader;
    const struct config *config = loader->config;
    size_t plain_length = strcspn(pattern, "*?[\\"), before = search->matches;
    if (search->patterns > MAX_PATTERNS || search->matches > MAX_MATCHES)
        return;
    for (uint32_t number = 0; number < config->channel_span; number++) {
        struct channel_config *input = config->channels[number];
        if (input && input != computed->channel &&
            strncmp(pattern, input->name, plain_length) == 0 &&
            fnmatch(pattern, input->name, 0) == 0 && ++search->matches <= MAX_MATCHES)
            search->found[search->count++] = input;
    }
    if (++search->patterns > MAX_PATTERNS || search->matches > MAX_MATCHES)
        diag_error(loader->diag, line_of(computed),
                   "formula: all formulas together may have %d patterns, which match %d channels; "
                   "use fewer or narrower ones",
                   MAX_PATTERNS, MAX_MATCHES);
    else if (search->matches == before && !loader->broken_sources.count)
        diag_error(loader->diag, line_of(computed),
                   "formula: no other channel matches %.70s; compare it with the names that "
                   "`lwgate check` lists",
                   pattern);
}

/* Each reading of an input has the formula go through all of them. */
static void warn_of_work(const struct input_search *search, const struct computed_config *computed)
{
    double readings = 0;
    for (uint32_t i = 0; i < search->count; i++) {
        const struct source_config *source = search->found[i]->source;
        if (source->period != NEVER && (i == 0 || source != search->found[i - 1]->source))
            readings += 1 / to_seconds(MAX(source->period, SHORTEST_LIKELY_PERIOD));
    }
    if (readings * search->count > BUSY_INPUTS_PER_SECOND)
        diag_warning(search->loader->diag, line_of(computed),
                     "formula: it goes through %u inputs up to %.0f times a second, which keeps a "
                     "processor busy; give groups of them a formula each, and combine those",
                     search->count, readings);
}

/* Makes room for what the patterns match. With other matches it is another formula. */
static void widen(const struct input_search *search, struct source_config *source,
                  const uint32_t *ends, size_t names)
{
    struct arena *arena = &search->loader->config->arena;
    struct computed_config *computed =
        arena_alloc(arena, 1, sizeof *computed + search->count * sizeof *computed->inputs);
    *computed = *source->computed;
    computed->input_ends =
        memcpy(arena_alloc(arena, names, sizeof *ends), ends, names * sizeof *ends);
    source->computed = computed;
    for (uint32_t i = 0; i < search->count; i++)
        source->fingerprint += hash_text(HASH_START, search->found[i]->name);
    warn_of_work(search, computed);
}

/* Returns how many of them are computed too. */
static uint32_t link_inputs(struct input_search *search, struct source_config *source)
{
    struct formula_inputs names;
    uint32_t ends[FORMULA_MAX_INPUTS], computed_inputs = 0;
    bool has_pattern = false;
    formula_list_inputs(source->computed->formula, &names);
    search->count = 0;
    for (uint32_t i = 0; i < names.count; i++) {
        char name[MAX_PATTERN_LENGTH + 1];
        text_format(name, sizeof name, "%.*s", (int)names.names[i].length, names.names[i].start);
        bool is_pattern = formula_is_pattern(name, strlen(name));
        (is_pattern ? find_matches : find_channel)(search, source->computed, name);
        has_pattern |= is_pattern;
        ends[i] = search->count;
    }
    if (has_pattern)
        widen(search, source, ends, names.count);
    struct computed_config *computed = source->computed;
    computed->input_count = search->count;
    for (uint32_t i = 0; i < search->count; i++) {
        struct channel_config *input = search->found[i];
        computed->inputs[i] = (struct channel_use){input->uses, input->number, source->index};
        input->uses = &computed->inputs[i];
        computed_inputs += input->source->computed != NULL;
    }
    return computed_inputs;
}

/* By the index of a source, while the order is being found. */
struct node {
    uint32_t awaited; /* inputs that have no rank yet */
    uint32_t walk;    /* the search for a ring that came by first, from 1 */
};

/* Of a formula without a rank, which always has one. Both are indexes of sources. */
static uint32_t unranked_input(const struct config *config, const struct node *nodes, uint32_t user)
{
    const struct computed_config *computed = config->sources[user]->computed;
    assert(computed);
    for (const struct channel_use *use = computed->inputs;; use++) {
        const struct channel_config *input = config_channel(config, use->channel);
        if (input && nodes[input->source->index].awaited)
            return input->source->index;
    }
}

static void refuse_ring(struct loader *loader, const struct node *nodes, uint32_t start)
{
    struct source_config *const *sources = loader->config->sources;
    char ring[240] = "";
    uint32_t member = start;
    do {
        member = unranked_input(loader->config, nodes, member);
        text_append(ring, sizeof ring, "%s%s", *ring ? ", which uses " : "", sources[member]->name);
    } while (member != start);
    diag_error(loader->diag, section_line(sources[start]->section, "formula"),
               "formula: it depends on itself in a ring, as %s uses %s; take one of those uses out",
               sources[start]->name, ring);
}

/* Each ring is reported once, and a formula that merely uses one is not. */
static void refuse_rings(struct loader *loader, struct node *nodes)
{
    for (uint32_t i = 0; i < loader->config->source_count; i++) {
        if (!nodes[i].awaited)
            continue;
        uint32_t member = i;
        for (; !nodes[member].walk; member = unranked_input(loader->config, nodes, member))
            nodes[member].walk = i + 1;
        if (nodes[member].walk == i + 1)
            refuse_ring(loader, nodes, member);
    }
}

static void give_rank(struct config *config, struct computed_config *computed)
{
    computed->rank = config->computed_count;
    config->computed[config->computed_count++] = computed;
}

/* Finds the inputs of the formulas, and the order in which to work them out. */
static void link_formulas(struct loader *loader)
{
    struct config *config = loader->config;
    struct node *nodes = xcalloc(config->source_count, sizeof *nodes);
    /* Pages of this that are never written cost no memory. */
    struct input_search search = {
        .loader = loader, .found = xcalloc(MAX_MATCHES + FORMULA_MAX_INPUTS, sizeof(void *))};
    config->computed = arena_alloc(&config->arena, config->source_count, sizeof(void *));
    for (uint32_t i = 0; i < config->source_count; i++) {
        if (!config->sources[i]->computed)
            continue;
        nodes[i].awaited = link_inputs(&search, config->sources[i]);
        if (!nodes[i].awaited)
            give_rank(config, config->sources[i]->computed);
    }
    for (uint32_t rank = 0; rank < config->computed_count; rank++)
        for (const struct channel_use *use = config->computed[rank]->channel->uses; use;
             use = use->next)
            if (!--nodes[use->user].awaited)
                give_rank(config, config->sources[use->user]->computed);
    refuse_rings(loader, nodes);
    free(search.found);
    free(nodes);
}

/* The channel table works formulas out, so they have no running state. */
const struct source_kind formula_kind = {
    .section = "computed", .load = load_formula, .link = link_formulas};
