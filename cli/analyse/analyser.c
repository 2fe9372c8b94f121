#include "cli/analyse/analyser.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/cameras/sensor.h"
#include "proto/bytes.h"

#define KEY_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_"
#define DEFAULT_PIXEL_UM 10

/* The instrument that the keys make with one sensor. */
struct variant {
    const struct sensor *sensor; /* NULL if the keys or the type choose it */
    struct config *config;       /* NULL if the keys do not suit it */
    struct diag diag;
};

struct analyser {
    struct variant variants[SENSOR_COUNT];
    size_t count;
    const struct variant *first_usable;
    bool takes_any_size;
};

bool is_key_argument(const char *argument)
{
    size_t length = strspn(argument, KEY_LETTERS);
    return length && argument[length] == '=';
}

static bool sets_key(const char *argument, const char *name)
{
    return strncasecmp(argument, name, strlen(name)) == 0 && argument[strlen(name)] == '=';
}

/* These are ignored, so that all the keys of a real instrument can be pasted. */
static bool is_ignored_key(const char *argument)
{
    static const char *const names[] = {"type",          "driver", "socket",
                                        "source_driver", "period", "save_images"};
    for (size_t i = 0; i < ARRAY_LEN(names); i++)
        if (sets_key(argument, names[i]))
            return true;
    return false;
}

static void print_key(FILE *out, const char *argument)
{
    const char *value = strchr(argument, '=') + 1, *end = value + strlen(value);
    fprintf(out, "%.*s\"", (int)(value - argument), argument);
    if (end - value >= 2 && *value == '"' && end[-1] == '"') {
        value++;
        end--;
    }
    for (; value < end; value++)
        fprintf(out, "%s%c", strchr("\"\\", *value) ? "\\" : "",
                strchr("\r\n", *value) ? ' ' : *value);
    fputs("\"\n", out);
}

static void load_variant(struct variant *variant, const struct catalogue *catalogue,
                         const struct instrument_type *type, char *const *keys, size_t key_count)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out,
            "[driver d]\naddress = sim\n"
            "[instrument picture]\ntype = %s\ndriver = d\nsocket = 1\nperiod = manual\n",
            type->name);
    if (variant->sensor)
        fprintf(out, "sensor = %s\n", sensor_names[variant->sensor - sensors]);
    for (size_t i = 0; i < key_count; i++)
        if (!is_ignored_key(keys[i]))
            print_key(out, keys[i]);
    fclose(out);
    variant->diag = (struct diag){.file = "lwgate", .without_lines = true};
    variant->config = config_parse(text, length, catalogue, &variant->diag);
    free(text);
}

static bool has_sensor_key(const struct instrument_type *type)
{
    const struct key *key = type->keys;
    while (key->name && strcmp(key->name, "sensor") != 0)
        key++;
    return key->name;
}

struct analyser *analyser_new(const struct catalogue *catalogue, const struct instrument_type *type,
                              char *const *keys, size_t key_count, char fault[IMAGE_FAULT_SIZE])
{
    struct analyser *analyser = NEW(struct analyser);
    bool any_sensor = analyser->takes_any_size = has_sensor_key(type);
    for (size_t i = 0; i < key_count; i++)
        any_sensor &= !sets_key(keys[i], "sensor");
    for (; analyser->count < (any_sensor ? SENSOR_COUNT : 1); analyser->count++) {
        struct variant *variant = &analyser->variants[analyser->count];
        variant->sensor = any_sensor ? &sensors[analyser->count] : NULL;
        load_variant(variant, catalogue, type, keys, key_count);
        if (variant->config && !analyser->first_usable) {
            analyser->first_usable = variant;
            diag_print(&variant->diag, stderr);
        }
    }
    if (analyser->first_usable)
        return analyser;
    text_format(fault, IMAGE_FAULT_SIZE, "%s", diag_first_error(&analyser->variants[0].diag, NULL));
    analyser_free(analyser);
    return NULL;
}

void analyser_free(struct analyser *analyser)
{
    for (size_t i = 0; i < analyser->count; i++) {
        config_release(analyser->variants[i].config);
        diag_clear(&analyser->variants[i].diag);
    }
    free(analyser);
}

static const struct variant *variant_for(const struct analyser *analyser, const struct image *image)
{
    for (size_t i = 0; i < analyser->count; i++) {
        const struct sensor *sensor = analyser->variants[i].sensor;
        if (sensor && sensor->rows == image->rows && sensor->columns == image->columns)
            return &analyser->variants[i];
    }
    return analyser->first_usable;
}

static void describe_image(struct image *image, struct bounds bounds, struct sensor_traits traits)
{
    image->bounds = bounds;
    image->traits = traits;
    if (image->unsubtracted)
        describe_image(image->unsubtracted, bounds, traits);
    for (size_t i = 0; i < image->part_count; i++)
        describe_image(image->parts[i], bounds, traits);
}

/* Gives the image the bounds and the pixels of its sensor. Returns false if it is refused. */
static bool fit_image(const struct analyser *analyser, const struct variant *variant,
                      struct analysed_file *file)
{
    const struct instrument_config *instrument = file->instrument;
    const struct sensor_settings *settings = instrument->settings;
    struct image *image = file->decoded.image;
    bool usual_size =
        image->rows == instrument->picture_rows && image->columns == instrument->picture_columns;
    if (!usual_size && !analyser->takes_any_size)
        return decoded_refuse(&file->decoded, "it is %u by %u pixels, and a %s gives %u by %u",
                              image->columns, image->rows, instrument->type_name,
                              instrument->picture_columns, instrument->picture_rows);
    struct bounds bounds = image->bounds;
    if (settings->given_bounds.count || (usual_size && !file->decoded.has_bounds))
        bounds = settings->bounds;
    if (bounds.right >= image->columns || bounds.bottom >= image->rows)
        return decoded_refuse(&file->decoded, "the bounds reach beyond its %u by %u pixels",
                              image->columns, image->rows);
    struct sensor_traits traits = sensor_traits(settings);
    if (!usual_size && variant->sensor && settings->pixel <= 0) {
        traits =
            (struct sensor_traits){.pixel_um = DEFAULT_PIXEL_UM, .saturation = traits.saturation};
        file->warning = "no sensor has its size, so a pixel is taken to be 10 um; set pixel";
    }
    describe_image(image, bounds, traits);
    return true;
}

void analyser_run(const struct analyser *analyser, const char *path, struct analysed_file *file)
{
    file->decoded = image_read_file(path);
    struct image *image = file->decoded.image;
    if (!image)
        return;
    const struct variant *variant = variant_for(analyser, image);
    if (!variant->config) {
        decoded_refuse(&file->decoded, "%s", diag_first_error(&variant->diag, NULL));
        return;
    }
    file->instrument = variant->config->instruments[0];
    if (!fit_image(analyser, variant, file))
        return;
    file->instrument->type->analyse(file->instrument->settings, image, &file->findings);
    findings_mark_image(&file->findings, image);
}
