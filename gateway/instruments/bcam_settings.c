#include "gateway/instruments/bcam.h"
#include "proto/bytes.h"
#include "proto/heads.h"

#define FIRST_ADJUSTED_FLASH (10 * MICROSECOND)

const struct key bcam_keys[] = {
    SENSOR_KEYS,
    {KEY(struct bcam_settings, source_driver, key_text), .doc = "By default the camera's"},
    {KEY(struct bcam_settings, source_socket, key_integer), .min = 1, .max = SOCKET_COUNT,
     .doc = "Without it, the source is the camera's own head"},
    {KEY(struct bcam_settings, source_branch, key_integer), .fallback = "1", .min = 1,
     .max = BRANCH_COUNT, .doc = "The multiplexer's branch"},
    {KEY(struct bcam_settings, source_type, key_choice),
     CHOICES("head", "led", "multisource", "TC255", "KAF0400", "TC237", "ICX424", "ICX424Q",
             "KAF0261"),
     .fallback = "head",
     .doc = "A sensor's name is a BCAM head that has that sensor; `head` is one like the camera"},
    {KEY(struct bcam_settings, source_elements, key_integers), .fallback = "3 4", .min = 1,
     .max = 15, .doc = "The sources to flash"},
    {KEY(struct bcam_settings, source_power, key_integer), .fallback = "7",
     .max = MULTISOURCE_POWER, .doc = "Of a multisource"},
    {KEY(struct bcam_settings, flash, key_duration), .fallback = "10us", .max = 1,
     .doc = "Of each source. With `adjust_flash`, the first to try"},
    {KEY(struct bcam_settings, adjust_flash, key_flag), .fallback = "no",
     .doc = "Retakes the picture until its peak is 100 to 180, and remembers the flash"},
    {KEY(struct bcam_settings, flash_max, key_duration), .fallback = "10ms", .min = 1e-6, .max = 1,
     .doc = "The longest flash that adjustment may use"},
    {KEY(struct bcam_settings, subtract_background, key_flag), .fallback = "no",
     .doc = "Takes a second picture without the flashes, and subtracts it"},
    {KEY(struct bcam_settings, spots, key_integer), .min = 1, .max = IMAGE_MAX_SPOTS,
     .doc = "How many to expect. By default one for each source"},
    {KEY(struct bcam_settings, threshold, key_threshold), .fallback = "10 #",
     .doc = "In quotes; see below"},
    {KEY(struct bcam_settings, min_peak, key_integer), .fallback = "0", .max = 255,
     .doc = "A spot whose peak is lower does not count"},
    {KEY(struct bcam_settings, track, key_flag), .fallback = "no",
     .doc = "Fetches only the rows around the spots, while they stay there"},
    {0},
};

static void place_source(struct description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct bcam_settings *settings = instrument->settings;
    const struct driver_config *driver = config_named_driver(
        description->config, instrument->section, "source_driver", description->diag);
    if (driver)
        instrument->source.driver = (uint16_t)driver->number;
    if (settings->source_socket)
        instrument->source.device =
            (uint8_t)(settings->source_socket * 16 + settings->source_branch);
    else if (instrument->source.driver != instrument->place.driver)
        describe_error(description, "source_driver", "source_socket is missing; add it");
    else if (section_find(instrument->section, "source_branch"))
        describe_error(description, "source_branch", "source_socket is missing; add it");
}

static void check_sources(struct description *description)
{
    struct bcam_settings *settings = description->instrument->settings;
    const enum device_type plain[] = {sensors[settings->camera.sensor].type, TYPE_LED,
                                      TYPE_MULTISOURCE};
    enum device_type type = settings->source_type < ARRAY_LEN(plain)
                                ? plain[settings->source_type]
                                : sensors[settings->source_type - ARRAY_LEN(plain)].type;
    uint32_t count = type == TYPE_LED           ? LED_SOURCES
                     : type == TYPE_MULTISOURCE ? MULTISOURCE_SOURCES
                                                : camera_sources(sensor_of_type(type));
    settings->source_device = type;
    for (size_t i = 0; i < settings->source_elements.count; i++)
        if (settings->source_elements.items[i] > count)
            describe_error(description, "source_elements",
                           "this source_type has no source %u; use 1 to %u",
                           settings->source_elements.items[i], count);
}

static void check_flash(struct description *description)
{
    struct bcam_settings *settings = description->instrument->settings;
    if (settings->adjust_flash && settings->flash < TICK_NS)
        settings->flash = MIN(settings->flash_max, FIRST_ADJUSTED_FLASH);
    if (settings->adjust_flash && settings->flash > settings->flash_max)
        describe_error(description, "flash",
                       "it is longer than flash_max; shorten it, or raise flash_max");
}

void bcam_describe(struct description *description)
{
    struct bcam_settings *settings = description->instrument->settings;
    struct bounds usual = sensors[settings->camera.sensor].usable;
    if (sensors[settings->camera.sensor].type == TYPE_TC255)
        usual.top = 1; /* as in the makers' BCAM instrument */
    sensor_describe(description, usual);
    place_source(description);
    check_sources(description);
    check_flash(description);
    for (size_t i = 0; i < settings->source_elements.count; i++)
        declare_selection(description, settings->source_elements.items[i]);
    if (!settings->spots)
        settings->spots = (uint32_t)settings->source_elements.count;
    if (settings->spots > IMAGE_MAX_SPOTS) {
        describe_error(description, "source_elements", "there are more than %d; list fewer",
                       IMAGE_MAX_SPOTS);
        return;
    }
    for (uint32_t spot = 1; spot <= settings->spots; spot++) {
        declare_channel(description, "um", "%u.x", spot);
        declare_channel(description, "um", "%u.y", spot);
        declare_channel(description, "counts", "%u.peak", spot)->main = false;
    }
}
