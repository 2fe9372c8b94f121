/* Finding the chessboard: a guess from the spectrum, and then a grid from the phases of its waves.
 */
#include <complex.h>
#include <kiss_fftr.h>
#include <math.h>

#include "gateway/analysis/rasnik/plane.h"
#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

enum { MAX_PEAKS = 24 };

#define MIN_CYCLES 3.5     /* of a wave, over the plane */
#define MIN_PROMINENCE 2.0 /* of a peak's power over the mean */

/* The half in which the frequency along x is not negative, column by column. */
struct spectrum {
    int width, height; /* of the transform */
    float *power;
};

struct peak {
    struct vec2 frequency; /* in cycles a pixel of the picture */
    double strength;
};

/* Fades towards both ends. */
static float window(int index, int count)
{
    float along = ((float)index + 0.5F) / (float)count;
    return 4 * along * (1 - along);
}

static kiss_fft_cpx *transform_rows(const struct plane *flat, const struct spectrum *spectrum,
                                    struct arena *arena)
{
    size_t half = (size_t)spectrum->width / 2 + 1;
    kiss_fft_cpx *rows = arena_alloc(arena, half * (size_t)spectrum->height, sizeof *rows);
    float *line = arena_alloc(arena, (size_t)spectrum->width, sizeof *line);
    float *fading = arena_alloc(arena, (size_t)spectrum->width, sizeof *fading);
    int used_columns = MIN(flat->columns, spectrum->width);
    int used_rows = MIN(flat->rows, spectrum->height);
    for (int column = 0; column < used_columns; column++)
        fading[column] = window(column, used_columns);

    kiss_fftr_cfg plan = must(kiss_fftr_alloc(spectrum->width, false, NULL, NULL));
    for (int row = 0; row < used_rows; row++) {
        const float *values = plane_row(flat, row);
        float row_fading = window(row, used_rows);
        for (int column = 0; column < used_columns; column += LANES)
            lanes_store(line + column,
                        lanes_load(values + column) * lanes_load(fading + column) * row_fading);
        kiss_fftr(plan, line, rows + (size_t)row * half);
    }
    kiss_fftr_free(plan);
    return rows;
}

/* A length that transforms quickly. It may leave out a few pixels, which the window would fade. */
static int quick_length(int count)
{
    const int unit = 16;
    return unit * kiss_fft_next_fast_size((count + unit * 3 / 4) / unit);
}

static struct spectrum transform(const struct plane *flat, struct arena *arena)
{
    struct spectrum spectrum = {quick_length(flat->columns), quick_length(flat->rows), NULL};
    int half = spectrum.width / 2 + 1;
    const kiss_fft_cpx *rows = transform_rows(flat, &spectrum, arena);
    kiss_fft_cpx *line = arena_alloc(arena, (size_t)spectrum.height, sizeof *line);
    float *power = arena_alloc(arena, (size_t)half * (size_t)spectrum.height, sizeof *power);
    spectrum.power = power;

    kiss_fft_cfg plan = must(kiss_fft_alloc(spectrum.height, false, NULL, NULL));
    for (int column = 0; column < half; column++) {
        kiss_fft_stride(plan, rows + column, line, half);
        for (int row = 0; row < spectrum.height; row++)
            *power++ = line[row].r * line[row].r + line[row].i * line[row].i;
    }
    kiss_fft_free(plan);
    return spectrum;
}

/* Also a little outside the half that is kept, which mirrors it. */
static float power_at(const struct spectrum *spectrum, int column, int row)
{
    if (column < 0 || column > spectrum->width / 2) {
        column = column < 0 ? -column : spectrum->width - column;
        row = -row;
    }
    return spectrum->power[column * spectrum->height + (row + spectrum->height) % spectrum->height];
}

/* Its strength is 0 if this bin is not the top of a peak. */
static struct peak peak_at(const struct spectrum *spectrum, int column, int row, int bin)
{
    float top = power_at(spectrum, column, row);
    double sum = 0, right = 0, below = 0;
    for (int i = -1; i <= 1; i++)
        for (int j = -1; j <= 1; j++) {
            double power = power_at(spectrum, column + i, row + j);
            if (power > top)
                return (struct peak){0};
            sum += power;
            right += i * power;
            below += j * power;
        }
    struct vec2 frequency = {(column + right / sum) / spectrum->width / bin,
                             (row + below / sum) / spectrum->height / bin};
    /* Blur weakens the chessboard far more than the slower waves of its code. */
    return (struct peak){frequency, sum * (frequency.x * frequency.x + frequency.y * frequency.y)};
}

/* Keeps the strongest, in order. */
static void keep_peak(struct peak peaks[MAX_PEAKS], struct peak peak)
{
    for (int i = MAX_PEAKS - 1; i >= 0 && peak.strength > peaks[i].strength; i--) {
        if (i + 1 < MAX_PEAKS)
            peaks[i + 1] = peaks[i];
        peaks[i] = peak;
    }
}

static void find_peaks(const struct spectrum *spectrum, int bin, struct peak peaks[MAX_PEAKS])
{
    int height = spectrum->height, count = (spectrum->width / 2 + 1) * height;
    double total = 0;
    for (int i = 0; i < count; i++)
        total += spectrum->power[i];
    double least = MIN_PROMINENCE * total / count;
    for (int i = 0; i < count; i++) {
        if (spectrum->power[i] <= least)
            continue;
        int column = i / height, row = (i + height / 2) % height - height / 2;
        bool mirror_image = column == 0 && row < 0;
        if (!mirror_image && column * column + row * row >= MIN_CYCLES * MIN_CYCLES)
            keep_peak(peaks, peak_at(spectrum, column, row, bin));
    }
}

/* The diagonals of a rectangle are equally long, and those of a square cross at a right angle. */
static bool are_diagonals(struct vec2 one, struct vec2 other)
{
    double length = hypot(one.x, one.y), other_length = hypot(other.x, other.y);
    return fabs(length - other_length) < 0.15 * fmax(length, other_length) &&
           fabs(one.x * other.x + one.y * other.y) < 0.55 * length * other_length;
}

static struct grid grid_of(struct vec2 one, struct vec2 other, double rotation,
                           const struct plane *flat)
{
    struct vec2 sum = {one.x + other.x, one.y + other.y};
    struct vec2 difference = {one.x - other.x, one.y - other.y};
    double cosine = cos(rotation), sine = sin(rotation);
    double sum_along = (sum.x * cosine - sum.y * sine) / hypot(sum.x, sum.y);
    double difference_along =
        (difference.x * cosine - difference.y * sine) / hypot(difference.x, difference.y);
    bool sum_is_across = fabs(sum_along) > fabs(difference_along);
    struct vec2 across = sum_is_across ? sum : difference, down = sum_is_across ? difference : sum;

    double rightwards = copysign(1, sum_is_across ? sum_along : difference_along);
    double downwards = copysign(1, rightwards * (across.x * down.y - across.y * down.x));
    return grid_new((struct vec2){rightwards * across.x, rightwards * across.y},
                    (struct vec2){downwards * down.x, downwards * down.y}, flat);
}

int spectrum_guess(const struct plane *flat, double rotation, struct grid guesses[MAX_GUESSES],
                   struct arena *arena)
{
    struct spectrum spectrum = transform(flat, arena);
    struct peak peaks[MAX_PEAKS] = {0};
    find_peaks(&spectrum, flat->bin, peaks);

    /* A pair is as good as its weaker peak. */
    int count = 0;
    for (int weaker = 1; weaker < MAX_PEAKS && peaks[weaker].strength > 0; weaker++)
        for (int stronger = 0; stronger < weaker && count < MAX_GUESSES; stronger++) {
            struct vec2 one = peaks[stronger].frequency, other = peaks[weaker].frequency;
            if (!are_diagonals(one, other))
                continue;
            guesses[count] = grid_of(one, other, rotation, flat);
            count += grid_is_plausible(&guesses[count], flat);
        }
    return count;
}

enum { WAVES = 2, USUAL_BLOCKS_ACROSS = 20 };

#define MIN_STRENGTH 0.2
#define SHIFT_SCATTER 0.04     /* squares, in a block of strength 1 */
#define MAX_SHIFT 0.3          /* squares; a block that is further out is not part of this grid */
#define DISPLACED_SHIFT 0.2    /* squares; dust and shadows move a clear block by less */
#define DISPLACED_STRENGTH 0.4 /* of that where it is clearest */
#define FIRST_REACH 1.6        /* blocks */
#define REACH_GROWTH 1.7

/* Wave 0 has a crest where across + down is even, and wave 1 where across - down is. */
static struct vec2 wave_frequency(const struct grid *grid, int wave)
{
    struct vec2 across = grid_slope(grid, ACROSS), down = grid_slope(grid, DOWN);
    double sign = wave ? -1 : 1;
    return (struct vec2){M_PI * (across.x + sign * down.x), M_PI * (across.y + sign * down.y)};
}

static float complex *phasors(double frequency, double start, int step, int count,
                              struct arena *arena)
{
    float complex *table = arena_alloc(arena, (size_t)count, sizeof *table);
    double complex phasor = cexp(-I * frequency * start), turn = cexp(-I * frequency * step);
    for (int i = 0; i < count; i++, phasor *= turn)
        table[i] = (float complex)phasor;
    return table;
}

/* The sum, in each block, of the plane times the wave's conjugate. */
static float complex *demodulate(const struct plane *flat, const struct phase_lock *lock, int wave,
                                 struct arena *arena)
{
    struct vec2 frequency = wave_frequency(&lock->grid, wave), first = plane_place(flat, 0.5, 0.5);
    const float complex *along_x = phasors(frequency.x, first.x, flat->bin, flat->stride, arena);
    const float complex *along_y = phasors(frequency.y, first.y, flat->bin, flat->rows, arena);
    float complex *sums =
        arena_alloc(arena, (size_t)lock->columns * (size_t)lock->rows, sizeof *sums);
    int width = lock->columns * lock->side;
    for (int block_row = 0; block_row < lock->rows; block_row++)
        for (int column = 0; column < width; column += LANES) {
            floats real = {0}, imaginary = {0};
            for (int row = block_row * lock->side; row < (block_row + 1) * lock->side; row++) {
                floats values = lanes_load(plane_row(flat, row) + column);
                real += values * crealf(along_y[row]);
                imaginary += values * cimagf(along_y[row]);
            }
            for (int lane = 0; lane < MIN(LANES, width - column); lane++)
                sums[block_row * lock->columns + (column + lane) / lock->side] +=
                    (real[lane] + imaginary[lane] * I) * along_x[column + lane];
        }
    return sums;
}

/* The wave's amplitude around a block. */
static float complex smoothed(const struct phase_lock *lock, const float complex *sums, int column,
                              int row)
{
    float complex sum = 0;
    int weights = 0;
    for (int j = MAX(row - 1, 0); j <= MIN(row + 1, lock->rows - 1); j++)
        for (int i = MAX(column - 1, 0); i <= MIN(column + 1, lock->columns - 1); i++) {
            int weight = (i == column ? 2 : 1) * (j == row ? 2 : 1);
            sum += (float)weight * sums[j * lock->columns + i];
            weights += weight;
        }
    return sum * (2 / (float)(weights * lock->side * lock->side));
}

static float size_of(float complex value)
{
    return sqrtf(crealf(value) * crealf(value) + cimagf(value) * cimagf(value));
}

static void measure_blocks(const struct plane *flat, struct phase_lock *lock, struct arena *arena)
{
    const float complex *sums[WAVES] = {demodulate(flat, lock, 0, arena),
                                        demodulate(flat, lock, 1, arena)};
    for (int row = 0, block = 0; row < lock->rows; row++)
        for (int column = 0; column < lock->columns; column++, block++) {
            float complex one = smoothed(lock, sums[0], column, row);
            float complex other = smoothed(lock, sums[1], column, row);
            lock->strengths[block] = MIN(size_of(one), size_of(other));
            double one_phase = cargf(one), other_phase = cargf(other);
            lock->shifts[block] = (struct grid_shift){
                .place = plane_place(flat, (column + 0.5) * lock->side, (row + 0.5) * lock->side),
                .squares = {(one_phase + other_phase) / (2 * M_PI),
                            (one_phase - other_phase) / (2 * M_PI)}};
        }
}

/* Phases do not tell one bright square from another, so take the nearest. */
static void unwrap(struct grid_shift *shift)
{
    double *squares = shift->squares;
    double one = rint((squares[ACROSS] + squares[DOWN]) / 2);
    double other = rint((squares[ACROSS] - squares[DOWN]) / 2);
    squares[ACROSS] -= one + other;
    squares[DOWN] -= one - other;
}

/* 1 for a block that agrees with the grid, falling to 0 at MAX_SHIFT. */
static double agreement(const struct grid_shift *shift)
{
    const double *squares = shift->squares;
    double distance = squares[ACROSS] * squares[ACROSS] + squares[DOWN] * squares[DOWN];
    return MAX(1 - distance / (MAX_SHIFT * MAX_SHIFT), 0);
}

static void weigh_blocks(struct phase_lock *lock, struct vec2 seed, double reach)
{
    for (int block = 0; block < lock->columns * lock->rows; block++) {
        struct grid_shift *shift = &lock->shifts[block];
        unwrap(shift);
        double x = shift->place.x - seed.x, y = shift->place.y - seed.y;
        double strength = lock->strengths[block];
        double trust = strength * agreement(shift) / SHIFT_SCATTER;
        bool counts = strength > lock->strength / 3 && x * x + y * y < reach * reach;
        shift->weight[ACROSS] = shift->weight[DOWN] = counts ? trust * trust : 0;
    }
}

/* Moves the grid bodily, so that it is right at the clearest block. Returns that block's place. */
static struct vec2 start_at_clearest(struct phase_lock *lock)
{
    int count = lock->columns * lock->rows, clearest = 0;
    for (int block = 1; block < count; block++)
        if (lock->strengths[block] > lock->strengths[clearest])
            clearest = block;
    struct grid_shift seed = lock->shifts[clearest];
    for (int axis = 0; axis < AXES; axis++) {
        lock->grid.axes[axis].offset += seed.squares[axis];
        for (int block = 0; block < count; block++)
            lock->shifts[block].squares[axis] -= seed.squares[axis];
    }
    return seed.place;
}

static bool grow(const struct plane *flat, struct phase_lock *lock)
{
    struct vec2 seed = start_at_clearest(lock);
    double farthest = hypot(fabs(seed.x) - flat->corner.x, fabs(seed.y) - flat->corner.y);
    double reach = FIRST_REACH * lock->side * flat->bin;
    for (bool last = false; !last; reach *= REACH_GROWTH) {
        last = reach > farthest * REACH_GROWTH; /* the second round that takes in every block */
        struct equations fit;
        weigh_blocks(lock, seed, reach);
        if (!grid_adjust(&lock->grid, lock->shifts, lock->columns * lock->rows, &fit) ||
            !grid_is_plausible(&lock->grid, flat))
            return false;
    }
    return true;
}

bool lock_onto(const struct plane *flat, const struct grid *guess, struct phase_lock *lock,
               struct arena *arena)
{
    double pitch = grid_min_pitch(guess) / flat->bin;
    int side =
        (int)lrint(fmax(2 * pitch, fmin(4 * pitch, 1.0 * flat->columns / USUAL_BLOCKS_ACROSS)));
    *lock = (struct phase_lock){*guess, flat->columns / side, flat->rows / side, .side = side};
    size_t count = (size_t)lock->columns * (size_t)lock->rows;
    lock->shifts = arena_alloc(arena, count, sizeof *lock->shifts);
    lock->strengths = arena_alloc(arena, count, sizeof *lock->strengths);
    measure_blocks(flat, lock, arena);

    float *sorted = arena_alloc(arena, count, sizeof *sorted);
    memcpy(sorted, lock->strengths, count * sizeof *sorted);
    lock->strength = quantile(sorted, (int)count, 0.95);
    return lock->strength > MIN_STRENGTH && grow(flat, lock);
}

static bool holds(const struct phase_lock *lock, int block, double strength)
{
    return lock->strengths[block] > strength && agreement(&lock->shifts[block]) > 0.5;
}

int lock_area(const struct phase_lock *lock, double strength)
{
    int blocks = 0;
    for (int block = 0; block < lock->columns * lock->rows; block++)
        blocks += holds(lock, block, strength);
    return blocks * lock->side * lock->side;
}

int lock_area_displaced(const struct phase_lock *lock, const struct grid *grid)
{
    int blocks = 0;
    for (int block = 0; block < lock->columns * lock->rows; block++) {
        struct grid_shift shift = lock->shifts[block];
        struct grid_point from = grid_position(&lock->grid, shift.place);
        struct grid_point to = grid_position(grid, shift.place);
        for (int axis = 0; axis < AXES; axis++)
            shift.squares[axis] -= to.along[axis] - from.along[axis];
        unwrap(&shift);
        blocks += lock->strengths[block] > DISPLACED_STRENGTH * lock->strength &&
                  hypot(shift.squares[ACROSS], shift.squares[DOWN]) > DISPLACED_SHIFT;
    }
    return blocks * lock->side * lock->side;
}

void lock_erase(const struct phase_lock *lock, struct plane *flat)
{
    for (int row = 0; row < flat->rows; row++) {
        int first_block = MIN(row / lock->side, lock->rows - 1) * lock->columns;
        for (int column = 0; column < lock->columns; column++) {
            int first = column * lock->side;
            int count = column + 1 < lock->columns ? lock->side : flat->columns - first;
            if (holds(lock, first_block + column, lock->strength / 3))
                memset(plane_row(flat, row) + first, 0, (size_t)count * sizeof(float));
        }
    }
}
