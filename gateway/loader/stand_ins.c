/* The simulated hardware. A rehearsal puts a simulated relay in place of each real one, and works
 * out the heads that make every instrument read good. */
#include "gateway/loader/stand_ins.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/channels/channel.h"
#include "gateway/channels/curve.h"
#include "gateway/config/rehearsal.h"
#include "gateway/lwdaq/simulator/setup.h"
#include "gateway/lwdaq/simulator/stand_in.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define GOLDEN_SHARE 0.6180339887498949 /* steps of this size cover a range most evenly */
#define SWING 0.001                     /* of a value, as a share of its usual range */
#define SWING_HERTZ 0.002
enum { USUAL_TRIES = 64, TRIES = 2048, HALVINGS = 32 };

struct wanted_input {
    struct wanted_input *next; /* of the same head */
    struct expected_input expected;
    const struct channel_config *channel; /* or NULL */
    bool by_word;
    uint64_t seed;
};

/* What the instruments at one place ask of it. */
struct wanted_head {
    struct stand_in stand_in;
    struct wanted_input *inputs;
    const char *example; /* of an instrument whose type does not say what it expects */
    uint32_t input_count;
    bool read_by_word;
    uint64_t seed;
};

struct planner {
    struct config *config;
    struct arena *scratch;
    struct wanted_head *(*heads)[DEVICE_ADDRESSES];
    struct stand_in *first;
};

/* Choosing a value. */

enum fit { FIT_NOT_GOOD, FIT_IN_ALARM, FIT_GOOD };

static bool is_same_input(const struct wanted_input *a, const struct wanted_input *b)
{
    if (a->expected.key || b->expected.key)
        return a->expected.key && b->expected.key && !strcmp(a->expected.key, b->expected.key);
    return a->by_word == b->by_word && a->expected.number == b->expected.number;
}

/* How well the value suits all who read the input. `first` is the first of those in its list. */
static enum fit fit_of(const struct wanted_input *first, double value)
{
    enum fit fit = FIT_GOOD;
    for (const struct wanted_input *each = first; each; each = each->next) {
        const struct expected_input *input = &each->expected;
        if (!is_same_input(each, first))
            continue;
        if (value < input->range.low || value > input->range.high)
            return FIT_NOT_GOOD;
        if (!each->channel)
            continue;
        struct channel channel = {.config = each->channel};
        struct reading reading = {.value = value * input->scale + input->offset,
                                  .quality = QUALITY_GOOD};
        channel_measure(&channel, reading, (struct timestamp){0});
        if (!channel_is_good(&channel))
            return FIT_NOT_GOOD;
        if (status_alarm(channel.status) != ALARM_NONE)
            fit = FIT_IN_ALARM;
    }
    return fit;
}

static double swing_of(const struct input_range *range)
{
    return SWING * (range->usual_high - range->usual_low);
}

/* A usual value, unless calibration tables or alarm limits call for another. */
static double choose_value(const struct wanted_input *input)
{
    const struct input_range *range = &input->expected.range;
    double share = seeded_share(input->seed, input->expected.number), margin = 4 * swing_of(range);
    double best = range->usual_low + share * (range->usual_high - range->usual_low);
    enum fit best_fit = FIT_NOT_GOOD;
    for (int i = 0; i < TRIES && best_fit != FIT_GOOD; i++, share = fmod(share + GOLDEN_SHARE, 1)) {
        double value = i < USUAL_TRIES
                           ? range->usual_low + share * (range->usual_high - range->usual_low)
                           : range->low + share * (range->high - range->low);
        enum fit below = fit_of(input, value - margin), above = fit_of(input, value + margin);
        if (MIN(below, above) > best_fit) {
            best_fit = MIN(below, above);
            best = value;
        }
    }
    return best;
}

/* Narrowing a position in a picture. Its range is too wide to find close limits by trying. */

static double value_at(const struct expected_position *position,
                       const struct channel_config *channel, double at)
{
    double raw = at * position->scale + position->offset;
    return (channel->curve ? curve_apply(channel->curve, raw) : raw) * channel->scale +
           channel->offset;
}

/* If one end is beyond the limit, it moves in to it. `side` is 1 for a high limit, and -1 for a
 * low one. */
static void narrow_to_limit(struct expected_position *position,
                            const struct channel_config *channel, double limit, double side)
{
    bool low_is_beyond = side * (value_at(position, channel, position->low) - limit) > 0;
    bool high_is_beyond = side * (value_at(position, channel, position->high) - limit) > 0;
    if (low_is_beyond == high_is_beyond)
        return;
    double *end = low_is_beyond ? &position->low : &position->high;
    double beyond = *end, within = low_is_beyond ? position->high : position->low;
    for (int i = 0; i < HALVINGS; i++) {
        double middle = (beyond + within) / 2;
        *(side * (value_at(position, channel, middle) - limit) > 0 ? &beyond : &within) = middle;
    }
    *end = within;
}

static void narrow(struct expected_position *position, const struct channel_config *channel)
{
    const struct curve *curve = channel->curve;
    if (curve && curve->points) {
        double inset = 1e-6 * (curve->high.raw - curve->low.raw); /* against rounding */
        double low = (curve->low.raw + inset - position->offset) / position->scale;
        double high = (curve->high.raw - inset - position->offset) / position->scale;
        if (low >= position->high || high <= position->low)
            return;
        position->low = MAX(position->low, low);
        position->high = MIN(position->high, high);
    }
    narrow_to_limit(position, channel, channel->limits->alarm_low, -1);
    narrow_to_limit(position, channel, channel->limits->alarm_high, 1);
    narrow_to_limit(position, channel, channel->limits->warn_low, -1);
    narrow_to_limit(position, channel, channel->limits->warn_high, 1);
}

/* Writing a head's keys. */

static void print_signal(const struct wanted_input *input, FILE *out)
{
    fprintf(out, " %.6f+sine(%.6f %.5f)", choose_value(input), swing_of(&input->expected.range),
            SWING_HERTZ * (1 + seeded_share(~input->seed, input->expected.number)));
}

static const struct wanted_input *first_reader(const struct wanted_head *head,
                                               const struct wanted_input *input)
{
    const struct wanted_input *each = head->inputs;
    while (each && !is_same_input(each, input))
        each = each->next;
    return each;
}

/* A command word may select any input, so then all of them get a value. */
static void print_numbered_inputs(const struct wanted_head *head, FILE *out)
{
    uint32_t count = head->read_by_word ? head->input_count : 0;
    struct wanted_input unread = {.seed = head->seed};
    for (const struct wanted_input *each = head->inputs; each; each = each->next) {
        if (each->expected.key && first_reader(head, each) == each)
            fprintf(out, "%s = %.6f\n", each->expected.key, choose_value(each));
        if (each->expected.key || each->by_word)
            continue;
        count = MAX(count, each->expected.number);
        unread.expected.range = each->expected.range;
    }
    fputs(count ? "values =" : "", out);
    for (unread.expected.number = 1; unread.expected.number <= count; unread.expected.number++) {
        const struct wanted_input *input = first_reader(head, &unread);
        print_signal(input ? input : &unread, out);
    }
}

static void print_inputs_by_word(const struct wanted_head *head, FILE *out)
{
    const struct wanted_input *inputs[KEY_MAX_ITEMS];
    size_t count = 0;
    for (const struct wanted_input *each = head->inputs; each && count < KEY_MAX_ITEMS;
         each = each->next)
        if (first_reader(head, each) == each)
            inputs[count++] = each;
    for (size_t i = 0; i < count; i++)
        fprintf(out, "%s %u", i ? "" : "words =", inputs[i]->expected.number);
    for (size_t i = 0; i < count; i++) {
        fputs(i ? "" : "\nvalues =", out);
        print_signal(inputs[i], out);
    }
}

/* The keys of an example, with a little added to each of its `values`. */
static void print_example(const struct wanted_head *head, FILE *out)
{
    const char *text = strchrnul(head->example, '\n'), *values = strstr(text, "\nvalues = ");
    const char *first = values ? values + strlen("\nvalues = ") : NULL;
    const char *end = values ? strchrnul(first, '\n') : NULL;
    for (int depth = 0;; text++) {
        depth += (*text == '(') - (*text == ')');
        if (values && text > first && (text == end || (text < end && *text == ' ' && !depth)))
            fprintf(out, "+%.6f", 0.1 * seeded_share(head->seed, (uint64_t)(text - first)));
        if (!*text)
            return;
        fputc(*text, out);
    }
}

static void write_keys(struct planner *planner, struct wanted_head *head)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    if (head->stand_in.model) {
        print_numbered_inputs(head, out);
    } else if (head->example) {
        head->stand_in.model =
            arena_text(planner->scratch, head->example, strcspn(head->example, "\n"));
        print_example(head, out);
    } else {
        print_inputs_by_word(head, out);
    }
    fclose(out);
    head->stand_in.keys = arena_text(planner->scratch, text, length);
    free(text);
}

/* Gathering what the instruments expect. */

static struct wanted_head *head_at(struct planner *planner, struct device_location place,
                                   const struct instrument_config *instrument)
{
    struct wanted_head **head = &planner->heads[place.driver][place.device];
    if (!*head) {
        *head = arena_alloc(planner->scratch, 1, sizeof **head);
        (*head)->stand_in =
            (struct stand_in){.next = planner->first, .name = instrument->name, .place = place};
        (*head)->seed = hash_text(HASH_START, instrument->name);
        planner->first = &(*head)->stand_in;
    }
    return *head;
}

static void add_picture(struct planner *planner, struct wanted_head *head,
                        const struct instrument_config *instrument, struct expectation *expectation)
{
    struct arena *arena = &planner->config->arena;
    struct expected_picture *picture = arena_alloc(arena, 1, sizeof *picture);
    *picture = expectation->picture;
    picture->seed = hash_text(HASH_START, instrument->name);
    uint64_t hash = picture->seed;
    bool narrowed = false;
    for (uint32_t i = 0; i < picture->position_count; i++) {
        struct expected_position *position = &expectation->positions[i], whole = *position;
        narrow(position, &instrument->channels[position->channel]);
        narrowed |= position->low != whole.low || position->high != whole.high;
        hash = hash_bytes(hash, (double[]){position->low, position->high}, sizeof(double[2]));
    }
    size_t size = picture->position_count * sizeof *picture->positions;
    if (narrowed)
        picture->positions = memcpy(arena_alloc(arena, 1, size), expectation->positions, size);
    picture->light_source = instrument->light_source;
    picture->next = head->stand_in.pictures;
    head->stand_in.pictures = picture;
    head->stand_in.fingerprint += instrument->fingerprint ^ hash;
    head_at(planner, instrument->light_source, instrument);
}

static void add_instrument(struct planner *planner, const struct instrument_config *instrument)
{
    struct wanted_head *head = head_at(planner, instrument->place, instrument);
    struct expectation expectation = {0};
    if (!instrument->type->expect) {
        head->example = instrument->type->example.device;
        return;
    }
    instrument->type->expect(instrument, &expectation);
    if (expectation.picture.kind)
        add_picture(planner, head, instrument, &expectation);
    if (!head->stand_in.model)
        head->stand_in.model = instrument->head;
    /* The loader has warned of instruments that expect different heads at one place. */
    if (instrument->head && strcmp(instrument->head, head->stand_in.model) != 0)
        return;
    head->input_count = MAX(head->input_count, expectation.head_inputs);
    for (size_t i = 0; i < expectation.input_count; i++) {
        const struct expected_input *expected = &expectation.inputs[i];
        struct wanted_input *input = arena_alloc(planner->scratch, 1, sizeof *input);
        *input = (struct wanted_input){
            head->inputs, *expected,
            expected->channel == NO_CHANNEL ? NULL : &instrument->channels[expected->channel],
            !instrument->head, hash_text(HASH_START, instrument->name)};
        head->inputs = input;
        head->read_by_word |= input->by_word;
    }
}

static void vary_supplies(struct config *config, struct driver_config *driver)
{
    double *supplies = arena_alloc(&config->arena, driver->supplies.count, sizeof *supplies);
    for (size_t i = 0; i < driver->supplies.count; i++)
        supplies[i] = driver->supplies.items[i] *
                      (1 + (i % 2 ? 0.5 : 0.02) *
                               (seeded_share(hash_text(HASH_START, driver->name), i) - 0.5));
    driver->supplies.items = supplies;
}

/* Nothing is left of the real relay's address, so nothing can dial it or show it. */
static void simulate_relay(struct config *config, struct relay_config *relay)
{
    relay->simulated = true;
    relay->host = NULL;
    relay->address = "sim";
    relay->password = relay->security_level == 2 ? relay->relay_password : NULL;
    for (size_t i = 0; i < relay->driver_count; i++) {
        relay->drivers[i]->address = relay->address;
        if (!section_find(relay->drivers[i]->section, "supplies"))
            vary_supplies(config, relay->drivers[i]);
    }
}

static const struct stand_in *plan_stand_ins(struct loader *loader, struct arena *scratch)
{
    struct config *config = loader->config;
    struct planner planner = {.config = config, .scratch = scratch};
    for (size_t i = 0; i < config->relay_count; i++)
        if (!config->relays[i]->simulated)
            simulate_relay(config, config->relays[i]);
    if (loader->diag->errors)
        return NULL;
    planner.heads = arena_alloc(scratch, config->driver_span, sizeof *planner.heads);
    FOR_INSTRUMENTS (each, config)
        if (!each->type->on_driver)
            add_instrument(&planner, each);
    for (const struct stand_in *each = planner.first; each; each = each->next)
        write_keys(&planner, planner.heads[each->place.driver][each->place.device]);
    return planner.first;
}

/* A real run makes it for its numbering. A rehearsal keeps none, but its journal goes there. */
static void make_state_dir(struct loader *loader)
{
    const struct config *config = loader->config;
    if (config->state_dir && !loader->diag->errors && !folder_make(config->state_dir))
        diag_error(loader->diag, config->state_line,
                   "state_dir: cannot make %s: %s; name another folder with --keep",
                   config->state_dir, strerror(errno));
}

void load_simulation(struct loader *loader)
{
    struct arena scratch = {0};
    const struct stand_in *stand_ins = rehearsal_folder() ? plan_stand_ins(loader, &scratch) : NULL;
    loader->config->simulation =
        simulation_read(loader->config, loader->sections, stand_ins, loader->diag);
    arena_free(&scratch);
    if (rehearsal_folder())
        make_state_dir(loader);
}
