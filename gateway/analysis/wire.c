#include "gateway/analysis/wire.h"

#include <math.h>

#include "gateway/base/text.h"

#define QUOTED_Z_MM (-5.0)
#define SENSOR_MIDDLE_MM 1.720 /* along a row */
#define MIN_CROSSING 0.05      /* the sine of the angle between the lines of sight */
#define MIN_FOCAL_LENGTH_MM 1.0
/* After those of the camera, a record may have two numbers for information. */
enum { CAMERA_NUMBERS = 9, INFORMATIVE_NUMBERS = 2 };

static struct vector difference(struct vector a, struct vector b)
{
    return (struct vector){a.x - b.x, a.y - b.y, a.z - b.z};
}

static double dot(struct vector a, struct vector b)
{
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

static struct vector unit_cross(struct vector a, struct vector b)
{
    struct vector cross = {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
    double length = sqrt(dot(cross, cross));
    return (struct vector){cross.x / length, cross.y / length, cross.z / length};
}

static bool read_camera(const struct calibration_record *record, struct wps_camera *camera)
{
    const double *n = record->numbers;
    if (record->count < CAMERA_NUMBERS || record->count > CAMERA_NUMBERS + INFORMATIVE_NUMBERS)
        return false;
    *camera = (struct wps_camera){
        {n[0], n[1], n[2]}, {n[3], n[4], n[5]}, {n[6] / 1000, n[7] / 1000, n[8] / 1000}};
    struct vector axis = difference(camera->pivot, camera->sensor_centre);
    return sqrt(dot(axis, axis)) >= MIN_FOCAL_LENGTH_MM;
}

static bool find_camera(const char *text, const char *name, struct wps_camera *camera, char *fault)
{
    struct calibration_record record;
    bool found = false;
    for (const char *from = text; next_calibration_record(text, &from, name, &record);
         found = true) {
        if (!read_camera(&record, camera)) {
            text_format(fault, CALIBRATION_FAULT_SIZE, "line %u is not the record of a WPS camera",
                        calibration_line(text, &record));
            return false;
        }
    }
    if (!found)
        text_format(fault, CALIBRATION_FAULT_SIZE, "no line begins with %s", name);
    return found;
}

bool find_wps_calibration(const char *text, const char *serial,
                          struct wps_camera cameras[WPS_CAMERAS],
                          char fault[CALIBRATION_FAULT_SIZE])
{
    char name[80];
    for (int i = 0; i < WPS_CAMERAS; i++)
        if (!find_camera(text, text_format(name, sizeof name, "%s_%d", serial, i + 1), &cameras[i],
                         fault))
            return false;
    return true;
}

/* Turns `first` towards `second`. */
static void turn(double *first, double *second, double angle)
{
    double turned = *first * cos(angle) - *second * sin(angle);
    *second = *first * sin(angle) + *second * cos(angle);
    *first = turned;
}

/* From a point of the sensor towards the pivot. `down_mm` is from the row of the wire's image. */
static struct vector ray_of(const struct wps_camera *camera, double along_mm, double down_mm)
{
    struct vector point = {0, down_mm, SENSOR_MIDDLE_MM - along_mm};
    turn(&point.y, &point.z, camera->rotation.x);
    turn(&point.z, &point.x, camera->rotation.y);
    turn(&point.x, &point.y, camera->rotation.z);
    return difference(difference(camera->pivot, camera->sensor_centre), point);
}

/* The wire lies in the plane through each camera's pivot and its image. */
bool locate_wire(const struct wps_camera cameras[WPS_CAMERAS],
                 const struct wire_image images[WPS_CAMERAS], struct vector *wire)
{
    struct vector rays[WPS_CAMERAS], normals[WPS_CAMERAS];
    double offsets[WPS_CAMERAS];
    for (int i = 0; i < WPS_CAMERAS; i++) {
        double along = images[i].position_um / 1000;
        rays[i] = ray_of(&cameras[i], along, 0);
        normals[i] = unit_cross(rays[i], ray_of(&cameras[i], along + sin(images[i].slope), 1));
        offsets[i] = dot(normals[i], cameras[i].pivot) - normals[i].z * QUOTED_Z_MM;
    }
    double crossing = normals[0].x * normals[1].y - normals[0].y * normals[1].x;
    if (!(fabs(crossing) >= MIN_CROSSING))
        return false;
    *wire = (struct vector){(offsets[0] * normals[1].y - offsets[1] * normals[0].y) / crossing,
                            (offsets[1] * normals[0].x - offsets[0] * normals[1].x) / crossing,
                            QUOTED_Z_MM};
    return dot(difference(*wire, cameras[0].pivot), rays[0]) > 0 &&
           dot(difference(*wire, cameras[1].pivot), rays[1]) > 0;
}
