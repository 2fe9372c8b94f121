#include "gateway/analysis/rasnik/lock.h"

#include <complex.h>
#include <math.h>

#include "gateway/analysis/rasnik/lanes.h"
#include "proto/bytes.h"

enum { WAVES = 2, USUAL_BLOCKS_ACROSS = 20 };

#define MIN_STRENGTH 0.2
#define SHIFT_SCATTER 0.04  /* squares, in a block of strength 1 */
#define MAX_SHIFT 0.3       /* squares; a block that is further out is not part of this grid */
#define ASTRAY_SHIFT 0.2    /* squares; dust and shadows move a clear block by less */
#define ASTRAY_STRENGTH 0.4 /* of that where it is clearest */
#define FIRST_REACH 1.6     /* blocks */
#define REACH_GROWTH 1.7

/* Wave 0 has a crest where across + down is even, and wave 1 where across - down is. */
static struct place wave_frequency(const struct grid *grid, int wave)
{
    struct place across = grid_slope(grid, ACROSS), down = grid_slope(grid, DOWN);
    double sign = wave ? -1 : 1;
    return (struct place){M_PI * (across.x + sign * down.x), M_PI * (across.y + sign * down.y)};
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
static float complex *demodulate(const struct plane *flat, const struct lock *lock, int wave,
                                 struct arena *arena)
{
    struct place frequency = wave_frequency(&lock->grid, wave), first = plane_place(flat, 0.5, 0.5);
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
static float complex smoothed(const struct lock *lock, const float complex *sums, int column,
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

static void measure_blocks(const struct plane *flat, struct lock *lock, struct arena *arena)
{
    const float complex *sums[WAVES] = {demodulate(flat, lock, 0, arena),
                                        demodulate(flat, lock, 1, arena)};
    for (int row = 0, block = 0; row < lock->rows; row++)
        for (int column = 0; column < lock->columns; column++, block++) {
            float complex one = smoothed(lock, sums[0], column, row);
            float complex other = smoothed(lock, sums[1], column, row);
            lock->strengths[block] = MIN(size_of(one), size_of(other));
            double one_phase = cargf(one), other_phase = cargf(other);
            lock->shifts[block] = (struct shift){
                .place = plane_place(flat, (column + 0.5) * lock->side, (row + 0.5) * lock->side),
                .squares = {(one_phase + other_phase) / (2 * M_PI),
                            (one_phase - other_phase) / (2 * M_PI)}};
        }
}

/* Phases do not tell one bright square from another, so take the nearest. */
static void unwrap(struct shift *shift)
{
    double *squares = shift->squares;
    double one = rint((squares[ACROSS] + squares[DOWN]) / 2);
    double other = rint((squares[ACROSS] - squares[DOWN]) / 2);
    squares[ACROSS] -= one + other;
    squares[DOWN] -= one - other;
}

/* 1 for a block that agrees with the grid, falling to 0 at MAX_SHIFT. */
static double agreement(const struct shift *shift)
{
    const double *squares = shift->squares;
    double distance = squares[ACROSS] * squares[ACROSS] + squares[DOWN] * squares[DOWN];
    return MAX(1 - distance / (MAX_SHIFT * MAX_SHIFT), 0);
}

static void weigh_blocks(struct lock *lock, struct place seed, double reach)
{
    for (int block = 0; block < lock->columns * lock->rows; block++) {
        struct shift *shift = &lock->shifts[block];
        unwrap(shift);
        double x = shift->place.x - seed.x, y = shift->place.y - seed.y;
        double strength = lock->strengths[block];
        double trust = strength * agreement(shift) / SHIFT_SCATTER;
        bool counts = strength > lock->strength / 3 && x * x + y * y < reach * reach;
        shift->weight[ACROSS] = shift->weight[DOWN] = counts ? trust * trust : 0;
    }
}

/* Moves the grid bodily, so that it is right at the clearest block. Returns that block's place. */
static struct place start_at_clearest(struct lock *lock)
{
    int count = lock->columns * lock->rows, clearest = 0;
    for (int block = 1; block < count; block++)
        if (lock->strengths[block] > lock->strengths[clearest])
            clearest = block;
    struct shift seed = lock->shifts[clearest];
    for (int axis = 0; axis < AXES; axis++) {
        lock->grid.axes[axis].offset += seed.squares[axis];
        for (int block = 0; block < count; block++)
            lock->shifts[block].squares[axis] -= seed.squares[axis];
    }
    return seed.place;
}

static bool grow(const struct plane *flat, struct lock *lock)
{
    struct place seed = start_at_clearest(lock);
    double farthest = hypot(fabs(seed.x) - flat->corner.x, fabs(seed.y) - flat->corner.y);
    double reach = FIRST_REACH * lock->side * flat->bin;
    for (bool last = false; !last; reach *= REACH_GROWTH) {
        last = reach > farthest * REACH_GROWTH; /* the second round that takes in every block */
        struct equations fit;
        weigh_blocks(lock, seed, reach);
        if (!grid_adjust(&lock->grid, lock->shifts, lock->columns * lock->rows, &fit) ||
            !grid_is_sane(&lock->grid, flat))
            return false;
    }
    return true;
}

bool lock_onto(const struct plane *flat, const struct grid *guess, struct lock *lock,
               struct arena *arena)
{
    double pitch = grid_least_pitch(guess) / flat->bin;
    int side =
        (int)lrint(fmax(2 * pitch, fmin(4 * pitch, 1.0 * flat->columns / USUAL_BLOCKS_ACROSS)));
    *lock = (struct lock){*guess, flat->columns / side, flat->rows / side, .side = side};
    size_t count = (size_t)lock->columns * (size_t)lock->rows;
    lock->shifts = arena_alloc(arena, count, sizeof *lock->shifts);
    lock->strengths = arena_alloc(arena, count, sizeof *lock->strengths);
    measure_blocks(flat, lock, arena);

    float *sorted = arena_alloc(arena, count, sizeof *sorted);
    memcpy(sorted, lock->strengths, count * sizeof *sorted);
    lock->strength = quantile(sorted, (int)count, 0.95);
    return lock->strength > MIN_STRENGTH && grow(flat, lock);
}

static bool holds(const struct lock *lock, int block, double strength)
{
    return lock->strengths[block] > strength && agreement(&lock->shifts[block]) > 0.5;
}

int lock_area(const struct lock *lock, double strength)
{
    int blocks = 0;
    for (int block = 0; block < lock->columns * lock->rows; block++)
        blocks += holds(lock, block, strength);
    return blocks * lock->side * lock->side;
}

int lock_area_astray(const struct lock *lock, const struct grid *grid)
{
    int blocks = 0;
    for (int block = 0; block < lock->columns * lock->rows; block++) {
        struct shift shift = lock->shifts[block];
        struct position from = grid_position(&lock->grid, shift.place);
        struct position to = grid_position(grid, shift.place);
        for (int axis = 0; axis < AXES; axis++)
            shift.squares[axis] -= to.along[axis] - from.along[axis];
        unwrap(&shift);
        blocks += lock->strengths[block] > ASTRAY_STRENGTH * lock->strength &&
                  hypot(shift.squares[ACROSS], shift.squares[DOWN]) > ASTRAY_SHIFT;
    }
    return blocks * lock->side * lock->side;
}

void lock_erase(const struct lock *lock, struct plane *flat)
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
