#include "gateway/lwdaq/simulator/cameras/mask.h"

#include <math.h>

#include "proto/rasnik_mask.h"

enum { NEAR = 3 }; /* the square under a pixel, and one to each side */

/* The share of a blurred point's light that lies beyond this many standard deviations. It is within
 * 0.004 of a Gaussian's, and far quicker. */
static double beyond(double deviations)
{
    if (deviations > 5)
        return 0;
    double rest = 1 - deviations / 6;
    rest *= rest * rest;
    return rest * rest * rest * (0.5 + deviations * (0.3935 - deviations * 0.0853));
}

/* How a pixel at `position`, in squares, is shared among the squares near it. */
static int share_out(double position, double sharpness, double shares[NEAR])
{
    double whole = floor(position);
    shares[0] = beyond((position - whole) * sharpness);
    shares[2] = beyond((whole + 1 - position) * sharpness);
    shares[1] = 1 - shares[0] - shares[2];
    return (int)whole;
}

static void look_up(int i, int j, bool negative, double bright[NEAR][NEAR])
{
    for (int a = 0; a < NEAR; a++)
        for (int b = 0; b < NEAR; b++)
            bright[a][b] = (i + a + j + b + mask_is_inverted(i + a - 1, j + b - 1) + negative) & 1;
}

void mask_add_row(const struct mask_view *view, const struct sensor *sensor, unsigned row,
                  double brightness, double *levels)
{
    double pitch = view->square * view->magnification / sensor->pixel_um;
    double blur = view->blur / sensor->pixel_um;
    double sharpness = pitch / sqrt(blur * blur + 1.0 / 12); /* a pixel's own width blurs too */
    double cosine = cos(view->rotation / 1000) / pitch, sine = sin(view->rotation / 1000) / pitch;
    double x = fmod(view->x / view->square, MASK_SQUARES);
    double y = fmod(view->y / view->square, MASK_SQUARES);
    double down = row + 0.5 - sensor->rows / 2.0, bright[NEAR][NEAR];
    for (int column = 0, last_i = 0, last_j = 0; column < sensor->columns; column++) {
        double right = column + 0.5 - sensor->columns / 2.0, along_x[NEAR], along_y[NEAR];
        int i = share_out(x + mask_x_direction(view->orientation) * (right * cosine - down * sine),
                          sharpness, along_x);
        int j = share_out(y + mask_y_direction(view->orientation) * (right * sine + down * cosine),
                          sharpness, along_y);
        if (column == 0 || i != last_i || j != last_j)
            look_up(last_i = i, last_j = j, view->negative, bright);
        for (int a = 0; a < NEAR; a++)
            levels[column] +=
                brightness * along_x[a] *
                (along_y[0] * bright[a][0] + along_y[1] * bright[a][1] + along_y[2] * bright[a][2]);
    }
}
