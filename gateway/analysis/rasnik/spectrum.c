#include "gateway/analysis/rasnik/spectrum.h"

#include <kiss_fftr.h>
#include <math.h>

#include "gateway/analysis/rasnik/lanes.h"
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
    struct place frequency; /* in cycles a pixel of the picture */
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
    struct place frequency = {(column + right / sum) / spectrum->width / bin,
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
static bool are_diagonals(struct place one, struct place other)
{
    double length = hypot(one.x, one.y), other_length = hypot(other.x, other.y);
    return fabs(length - other_length) < 0.15 * fmax(length, other_length) &&
           fabs(one.x * other.x + one.y * other.y) < 0.55 * length * other_length;
}

static struct grid grid_of(struct place one, struct place other, double rotation,
                           const struct plane *flat)
{
    struct place sum = {one.x + other.x, one.y + other.y};
    struct place difference = {one.x - other.x, one.y - other.y};
    double cosine = cos(rotation), sine = sin(rotation);
    double sum_along = (sum.x * cosine - sum.y * sine) / hypot(sum.x, sum.y);
    double difference_along =
        (difference.x * cosine - difference.y * sine) / hypot(difference.x, difference.y);
    bool sum_is_across = fabs(sum_along) > fabs(difference_along);
    struct place across = sum_is_across ? sum : difference, down = sum_is_across ? difference : sum;

    double rightwards = copysign(1, sum_is_across ? sum_along : difference_along);
    double downwards = copysign(1, rightwards * (across.x * down.y - across.y * down.x));
    return grid_new((struct place){rightwards * across.x, rightwards * across.y},
                    (struct place){downwards * down.x, downwards * down.y}, flat);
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
            struct place one = peaks[stronger].frequency, other = peaks[weaker].frequency;
            if (!are_diagonals(one, other))
                continue;
            guesses[count] = grid_of(one, other, rotation, flat);
            count += grid_is_sane(&guesses[count], flat);
        }
    return count;
}
