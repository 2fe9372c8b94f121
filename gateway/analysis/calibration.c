#include "gateway/analysis/calibration.h"

#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/keys.h"

#define BLANKS " \t"
#define LINE_ENDS "\r\n"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

enum { MAX_RECORD_NUMBERS = 12 };

struct calibration_record {
    double numbers[MAX_RECORD_NUMBERS];
    size_t count; /* 0 if the line is anything but a short list of numbers */
    const char *start;
};

static bool begins_line(const char *text, const char *word)
{
    while (word > text && strchr(BLANKS, word[-1]))
        word--;
    return word == text || strchr(LINE_ENDS, word[-1]) ||
           (word == text + strlen(BYTE_ORDER_MARK) &&
            strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0);
}

/* strchr finds the NUL too, so each of these holds at the end of the text. */
static bool ends_word(const char *at)
{
    return strchr(BLANKS LINE_ENDS, *at);
}

static bool ends_record(const char *at)
{
    return strchr(LINE_ENDS "#", *at);
}

static size_t scan_numbers(const char *text, double *numbers)
{
    size_t count = 0;
    while (!ends_record(text += strspn(text, BLANKS))) {
        text = count < MAX_RECORD_NUMBERS ? scan_real(text, &numbers[count++]) : NULL;
        if (!text || !ends_word(text))
            return 0;
    }
    return count;
}

/* Finds the next line from `*from` on whose first word is `name`, and moves `*from` past it. The
 * lines of other units are not read, so a flaw in one of them does no harm. */
static bool next_calibration_record(const char *text, const char **from, const char *name,
                                    struct calibration_record *record)
{
    for (const char *word; *name && (word = strstr(*from, name));) {
        *from = word + strlen(name);
        if (begins_line(text, word) && ends_word(*from)) {
            record->start = word;
            record->count = scan_numbers(*from, record->numbers);
            return true;
        }
    }
    return false;
}

static unsigned calibration_line(const char *text, const struct calibration_record *record)
{
    unsigned line = 1;
    for (; text < record->start; text++)
        line += text[0] == '\n' || (text[0] == '\r' && text[1] != '\n');
    return line;
}

/* The numbers of a BCAM's record. Most files put the time of the calibration before them. */
enum { PIVOT_X, PIVOT_Y, PIVOT_Z, AXIS_X, AXIS_Y, CODE, LENGTH, ROTATION, BCAM_NUMBERS };
enum { SOURCE_NUMBERS = 5 };

#define EARLIEST_TIME 19000101000000.0
#define MAX_AXIS_MRAD 700

const char *const bcam_direction_names[] = {"front", "rear", NULL};

static bool read_bcam_camera(const double *numbers, struct bcam_calibration *camera)
{
    static const double centres_um[][2] = {[SENSOR_CODE_TC255] = {1720, 1220},
                                           [SENSOR_CODE_ICX424] = {2590, 1924},
                                           [SENSOR_CODE_OWN_CENTRE] = {0, 0}};
    double size = fabs(numbers[CODE]);
    if (size < SENSOR_CODE_TC255 || size > SENSOR_CODE_OWN_CENTRE || size != floor(size) ||
        numbers[LENGTH] < 1 || numbers[LENGTH] > 1e4 || fabs(numbers[AXIS_X]) > MAX_AXIS_MRAD ||
        fabs(numbers[AXIS_Y]) > MAX_AXIS_MRAD)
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
        if (record.count - dated != BCAM_NUMBERS ||
            !read_bcam_camera(record.numbers + dated, &camera)) {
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

#define QUOTED_Z_MM (-5.0)
#define SENSOR_MIDDLE_MM 1.720 /* along a row */
#define MIN_CROSSING 0.05      /* the sine of the angle between the lines of sight */
#define MIN_FOCAL_LENGTH_MM 1.0
/* After those of the camera, a record may have two numbers for information. */
enum { WPS_NUMBERS = 9, INFORMATIVE_NUMBERS = 2 };

static struct vec3 difference(struct vec3 a, struct vec3 b)
{
    return (struct vec3){a.x - b.x, a.y - b.y, a.z - b.z};
}

static double dot(struct vec3 a, struct vec3 b)
{
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

static struct vec3 unit_cross(struct vec3 a, struct vec3 b)
{
    struct vec3 cross = {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
    double length = sqrt(dot(cross, cross));
    return (struct vec3){cross.x / length, cross.y / length, cross.z / length};
}

static bool read_wps_camera(const struct calibration_record *record, struct wps_camera *camera)
{
    const double *n = record->numbers;
    if (record->count < WPS_NUMBERS || record->count > WPS_NUMBERS + INFORMATIVE_NUMBERS)
        return false;
    *camera = (struct wps_camera){
        {n[0], n[1], n[2]}, {n[3], n[4], n[5]}, {n[6] / 1000, n[7] / 1000, n[8] / 1000}};
    struct vec3 axis = difference(camera->pivot, camera->sensor_centre);
    return sqrt(dot(axis, axis)) >= MIN_FOCAL_LENGTH_MM;
}

static bool find_wps_camera(const char *text, const char *name, struct wps_camera *camera,
                            char *fault)
{
    struct calibration_record record;
    struct calibration_record first = {0};
    for (const char *from = text; next_calibration_record(text, &from, name, &record);) {
        first = first.start ? first : record;
        if (!read_wps_camera(&record, camera)) {
            text_format(fault, CALIBRATION_FAULT_SIZE, "line %u is not the record of a WPS camera",
                        calibration_line(text, &record));
            return false;
        }
    }
    if (!first.start) {
        text_format(fault, CALIBRATION_FAULT_SIZE, "no line begins with %s", name);
        return false;
    }
    for (int i = 0; i < WPS_NUMBERS && !*fault; i++)
        if (first.numbers[i] != record.numbers[i])
            text_format(
                fault, CALIBRATION_FAULT_SIZE,
                "lines %u and %u give %s different constants; the last counts here, but the "
                "makers' program takes the first",
                calibration_line(text, &first), calibration_line(text, &record), name);
    return true;
}

bool find_wps_calibration(const char *text, const char *serial,
                          struct wps_camera cameras[WPS_CAMERAS],
                          char fault[CALIBRATION_FAULT_SIZE])
{
    char name[80];
    *fault = '\0';
    for (int i = 0; i < WPS_CAMERAS; i++)
        if (!find_wps_camera(text, text_format(name, sizeof name, "%s_%d", serial, i + 1),
                             &cameras[i], fault))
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
static struct vec3 ray_of(const struct wps_camera *camera, double along_mm, double down_mm)
{
    struct vec3 point = {0, down_mm, SENSOR_MIDDLE_MM - along_mm};
    turn(&point.y, &point.z, camera->rotation.x);
    turn(&point.z, &point.x, camera->rotation.y);
    turn(&point.x, &point.y, camera->rotation.z);
    return difference(difference(camera->pivot, camera->sensor_centre), point);
}

/* The wire lies in the plane through each camera's pivot and its image. */
bool locate_wire(const struct wps_camera cameras[WPS_CAMERAS],
                 const struct wire_image images[WPS_CAMERAS], struct vec3 *wire)
{
    struct vec3 rays[WPS_CAMERAS], normals[WPS_CAMERAS];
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
    *wire = (struct vec3){(offsets[0] * normals[1].y - offsets[1] * normals[0].y) / crossing,
                          (offsets[1] * normals[0].x - offsets[0] * normals[1].x) / crossing,
                          QUOTED_Z_MM};
    return dot(difference(*wire, cameras[0].pivot), rays[0]) > 0 &&
           dot(difference(*wire, cameras[1].pivot), rays[1]) > 0;
}
