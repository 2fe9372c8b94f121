#include "gateway/analysis/bearing.h"

#include <math.h>

#include "gateway/base/text.h"

/* A record's numbers. Most files put the time of the calibration before them. */
enum { PIVOT_X, PIVOT_Y, PIVOT_Z, AXIS_X, AXIS_Y, CODE, LENGTH, ROTATION, CAMERA_NUMBERS };
enum { SOURCE_NUMBERS = 5 };

#define EARLIEST_TIME 19000101000000.0
#define STEEPEST_AXIS_MRAD 700

const char *const direction_names[] = {"front", "rear", NULL};

static bool read_camera(const double *numbers, struct bcam_calibration *camera)
{
    static const double centres_um[][2] = {
        [CODE_TC255] = {1720, 1220}, [CODE_ICX424] = {2590, 1924}, [CODE_OWN_CENTRE] = {0, 0}};
    double size = fabs(numbers[CODE]);
    if (size < CODE_TC255 || size > CODE_OWN_CENTRE || size != floor(size) || numbers[LENGTH] < 1 ||
        numbers[LENGTH] > 1e4 || fabs(numbers[AXIS_X]) > STEEPEST_AXIS_MRAD ||
        fabs(numbers[AXIS_Y]) > STEEPEST_AXIS_MRAD)
        return false;
    enum sensor_code code = (enum sensor_code)size;
    *camera =
        (struct bcam_calibration){.code = code,
                                  .direction = numbers[CODE] > 0 ? DIRECTION_FRONT : DIRECTION_REAR,
                                  .axis_x = numbers[AXIS_X] / 1000,
                                  .axis_y = numbers[AXIS_Y] / 1000,
                                  .rotation = numbers[ROTATION] / 1000,
                                  .length_um = numbers[LENGTH] * 1000,
                                  .centre_x_um = centres_um[code][0],
                                  .centre_y_um = centres_um[code][1]};
    return true;
}

bool find_bcam_calibrations(const char *text, const char *serial,
                            struct bcam_calibration cameras[DIRECTION_COUNT],
                            char fault[CALIBRATION_FAULT_SIZE])
{
    double latest[DIRECTION_COUNT] = {0};
    struct calibration_record record;
    cameras[DIRECTION_FRONT] = cameras[DIRECTION_REAR] = (struct bcam_calibration){0};
    for (const char *from = text; next_calibration_record(text, &from, serial, &record);) {
        bool dated = record.count && record.numbers[0] >= EARLIEST_TIME;
        double time = dated ? record.numbers[0] : 0;
        struct bcam_calibration camera;
        if (record.count - dated == SOURCE_NUMBERS)
            continue;
        if (record.count - dated != CAMERA_NUMBERS ||
            !read_camera(record.numbers + dated, &camera)) {
            text_format(fault, CALIBRATION_FAULT_SIZE,
                        "line %u is neither a camera's record nor that of its sources",
                        calibration_line(text, &record));
            return false;
        }
        if (time >= latest[camera.direction]) {
            latest[camera.direction] = time;
            cameras[camera.direction] = camera;
        }
    }
    return true;
}

struct bearing bearing_of(const struct bcam_calibration *camera, double x_um, double y_um)
{
    double u = (x_um - camera->centre_x_um) / camera->length_um;
    double v = (y_um - camera->centre_y_um) / camera->length_um;
    double cosine = cos(camera->rotation), sine = sin(camera->rotation);
    double facing = camera->direction == DIRECTION_FRONT ? 1 : -1;
    double along = sqrt(1 - camera->axis_x * camera->axis_x - camera->axis_y * camera->axis_y);
    return (struct bearing){1000 * (camera->axis_x - facing * (u * cosine - v * sine)) / along,
                            1000 * (camera->axis_y - (u * sine + v * cosine)) / along};
}
