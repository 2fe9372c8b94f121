#include "gateway/analysis/rasnik/code.h"

#include <math.h>

#include "gateway/analysis/rasnik/votes.h"
#include "proto/bytes.h"

enum { MIN_PLAIN_SQUARES = 40 };

#define MAX_MISREAD 0.1     /* of the plain squares */
#define SPOTLESS_SHARE 0.94 /* of all the squares have a vote */
#define ACCEPTED_RISK 1e-5  /* that as many squares are misread as the best reading is ahead */
#define MIN_BIT_CHANCE 2e-4 /* that blemishes explain the misreads of one bit */

/* A score is the sum of the votes of all the squares that a reading says are inverted. So the
 * difference of two scores is the number of squares that tell them apart. */
struct ranking {
    float best, second;
};

struct candidate {
    struct code code;
    struct lattice lattice;
    struct ranking ranking;
};

/* True if it is the best so far. */
static bool rank(struct ranking *ranking, float score)
{
    ranking->second = MAX(ranking->second, MIN(score, ranking->best));
    bool is_best = score > ranking->best;
    ranking->best = MAX(ranking->best, score);
    return is_best;
}

/* Adds what a line's votes give to each word that the first line might have. */
static void score_line(float scores[MASK_WORDS], const float *votes, int bit_direction, int step)
{
    float of_word[MASK_WORDS] = {0};
    for (int place = MASK_PERIOD - 1, bit = 1; place > 0; place--, bit *= 2)
        for (int word = 0; word < bit; word++)
            of_word[bit + word] =
                of_word[word] + votes[bit_direction > 0 ? place : MASK_PERIOD - place];
    for (int word = 0; word < MASK_WORDS; word++)
        scores[word] += of_word[(word + step) & (MASK_WORDS - 1)];
}

/* Finds the words along one axis, which must step by one from line to line. */
static struct ranking read_axis(const struct votes *votes, enum axis axis, struct candidate *of)
{
    int direction = of->code.direction[axis], bit_direction = of->code.direction[!axis];
    float scores[MASK_WORDS] = {0};
    for (int line = 0; line < votes->line_count[axis]; line++)
        score_line(scores, votes->lines[axis][line], bit_direction, direction * line);

    struct ranking ranking = {-INFINITY, -INFINITY};
    int best = 0;
    for (int word = 0; word < MASK_WORDS; word++)
        if (rank(&ranking, scores[word]))
            best = word;
    /* The first line may lie beyond the edge of the mask, but the middle of what is seen cannot. */
    int origin = MASK_PERIOD * best - direction * of->lattice.first[axis];
    int middle = origin + direction * votes->middle[axis];
    of->code.origin[axis] = origin + mask_wrap(middle, MASK_SQUARES) - middle;
    return ranking;
}

static struct candidate read_as(const struct votes *votes, unsigned orientation)
{
    struct candidate candidate = {
        .code = {orientation,
                 .direction = {mask_x_direction(orientation), mask_y_direction(orientation)}},
        .lattice = votes->lattice};
    struct ranking across = read_axis(votes, ACROSS, &candidate);
    struct ranking down = read_axis(votes, DOWN, &candidate);
    candidate.ranking.best = votes->pivots + across.best + down.best;
    candidate.ranking.second =
        candidate.ranking.best - MIN(across.best - across.second, down.best - down.second);
    return candidate;
}

static void consider(struct candidate *leader, const struct candidate *rival)
{
    if (rank(&leader->ranking, rival->ranking.best)) {
        leader->code = rival->code;
        leader->lattice = rival->lattice;
    }
    rank(&leader->ranking, rival->ranking.second);
}

static double misread_share(const struct voters *voters)
{
    return (voters->misread[0] + voters->misread[1] + 0.1) / (voters->count + 1);
}

/* There is no sign of dust or of a shadow. */
static bool is_spotless(const struct tally *tally)
{
    const struct voters *plain = &tally->plain, *code = &tally->code;
    return plain->misread[0] + plain->misread[1] + code->misread[0] + code->misread[1] == 0 &&
           plain->count + code->count >= SPOTLESS_SHARE * tally->seen;
}

/* The lead, in votes, that rules out chance. One solid square is enough only in a spotless picture.
 */
static double needed_lead(const struct tally *tally)
{
    const double usual_vote = 0.65, hair = 0.05;
    if (is_spotless(tally))
        return SOLID_VOTE - hair;
    return fmax(SOLID_VOTE + hair,
                usual_vote * log(ACCEPTED_RISK) / log(misread_share(&tally->plain)));
}

/* Blemishes fall anywhere. This is the chance that as many of the squares that are too dark, or too
 * bright, would be squares of the code. */
static double chance_of_misreads(const struct tally *tally, bool too_bright)
{
    int in_code = tally->code.misread[too_bright], all = in_code + tally->plain.misread[too_bright];
    double odds = (tally->code.count + 1.0) / tally->plain.count;
    double log_term = -all * log1p(odds), chance = 0;
    for (int count = 0; count <= all; count++) {
        chance += count >= in_code ? exp(log_term) : 0;
        log_term += log(odds * MAX(all - count, 1) / (count + 1));
    }
    return chance;
}

/* About the chance that blemishes, as common as they are elsewhere, hit one bit this often. */
static double chance_in_bit(const struct tally *tally, const struct voters *bit, bool too_bright)
{
    const double unseen = too_bright ? 0.3 : 1; /* a glint is rarer than dust */
    int here = bit->misread[too_bright];
    int elsewhere = tally->plain.misread[too_bright] + tally->code.misread[too_bright] - here;
    double expected = bit->count * (elsewhere + unseen) / (tally->plain.count + tally->code.count);
    double chance = 1;
    for (int count = 1; count <= here; count++)
        chance *= expected / count;
    return chance;
}

/* Dust only darkens, and a glint only brightens. Another code does both, and in the same bits. */
static bool is_disputed(const struct tally *tally, const struct voters *bit)
{
    return (bit->misread[0] && bit->misread[1] && misread_share(bit) > 0.15) ||
           chance_in_bit(tally, bit, false) * chance_in_bit(tally, bit, true) < MIN_BIT_CHANCE;
}

static bool is_contradicted(const struct tally *tally)
{
    for (int axis = 0; axis < AXES; axis++)
        for (int place = 0; place < MASK_PERIOD; place++)
            if (is_disputed(tally, &tally->bits[axis][place]))
                return true;
    const struct voters *code = &tally->code;
    /* Glints or dust that hit several squares of the code would hit plain ones too. */
    if ((code->misread[1] >= 2 && !tally->plain.misread[1]) ||
        (code->misread[0] >= 3 && !tally->plain.misread[0]))
        return true;
    double chance = chance_of_misreads(tally, false) * chance_of_misreads(tally, true);
    if (code->misread[0] && code->misread[1])
        return chance < 0.12 && misread_share(code) > 0.01;
    return chance < 0.012 && misread_share(code) > 0.025;
}

static enum code_verdict judge(const struct squares *squares, const struct candidate *chosen,
                               float best_of_all, unsigned orientation)
{
    struct tally tally = votes_tally(squares, &chosen->lattice, &chosen->code);
    if (tally.plain.count < MAX(MIN_PLAIN_SQUARES, tally.lit / 8) ||
        misread_share(&tally.plain) > MAX_MISREAD)
        return CODE_NO_CHESSBOARD;
    double lead = needed_lead(&tally);
    if (best_of_all < lead)
        return CODE_ABSENT;
    if (best_of_all - chosen->ranking.best > lead)
        return CODE_OTHER_ORIENTATION;
    if (is_contradicted(&tally))
        return CODE_CONTRADICTED;
    if (!orientation && tally.pivots < 2)
        return CODE_ONE_PIVOT;
    return chosen->ranking.best - chosen->ranking.second < lead ? CODE_UNCERTAIN : CODE_READ;
}

enum code_verdict code_read(const struct squares *squares, unsigned orientation, struct code *code,
                            struct arena *arena)
{
    struct lattice lattices[MAX_LATTICES];
    int count = votes_likely_lattices(squares, lattices);
    struct candidate chosen = {.code.direction = {1, 1}, .ranking = {-INFINITY, 0}};
    float best_of_all = 0;
    for (int i = 0; i < count; i++) {
        struct votes votes = votes_collect(squares, &lattices[i], arena);
        for (unsigned tried = 1; tried <= MASK_ORIENTATIONS; tried++) {
            struct candidate candidate = read_as(&votes, tried);
            best_of_all = MAX(best_of_all, candidate.ranking.best);
            if (!orientation || tried == orientation)
                consider(&chosen, &candidate);
        }
    }
    *code = chosen.code;
    return judge(squares, &chosen, best_of_all, orientation);
}
