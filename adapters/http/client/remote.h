/* Readings from a running gateway, for `get` and `watch`. */
#pragma once

#include <cjson/cJSON.h>

#include "adapters/common/command.h"
#include "gateway/base/clock.h"
#include "gateway/base/csv.h"
#include "gateway/base/net.h"

#define REMOTE_OPTIONS                                                       \
    {"url", required_argument, NULL, 'u'}, {"json", no_argument, NULL, 'j'}, \
        {"decimal-comma", no_argument, NULL, 'd'},                           \
    {                                                                        \
        "csv", no_argument, NULL, 'c'                                        \
    }

#define REMOTE_HELP                                                                            \
    "A GLOB picks the channels whose name, or whose instrument's name, it fits. Quote it.\n\n" \
    "  --url URL       the gateway's [http] section; default $LWGATE_URL, or else\n"           \
    "                  " REMOTE_DEFAULT_URL "\n"                                               \
    "  --csv           number,name,value,unit,quality,alarm,time, after a heading\n"           \
    "  --decimal-comma CSV with semicolons and decimal commas, as German spreadsheets want\n"

#define REMOTE_DEFAULT_URL "http://127.0.0.1:8090"

enum { REMOTE_CAUSE_SIZE = 512 };

struct remote_gateway {
    const char *url;
    enum reading_format { FORMAT_LINES, FORMAT_JSON, FORMAT_CSV } format;
    enum csv_style csv_style;
    char **globs;
    int glob_count;
    char host[HOST_SIZE];
    uint16_t port;
    const char *prefix; /* the URL's path, behind a proxy */
    char cause[REMOTE_CAUSE_SIZE];
};

/* Each returns false after reporting bad usage. */
bool remote_take_option(struct remote_gateway *remote, const struct command *command, int option);
bool remote_take_globs(struct remote_gateway *remote, const struct command *command, int argc,
                       char **argv);

/* An array of checked readings for the caller to free, or NULL and a `cause`. Blocks for a bounded
 * time. */
cJSON *remote_fetch(struct remote_gateway *remote);

/* Reports each glob that picked nothing. Returns whether all picked something. */
bool remote_check_globs(const struct remote_gateway *remote, const cJSON *readings);

/* A field of a reading. */
const char *reading_text(const cJSON *reading, const char *key);
double reading_number(const cJSON *reading, const char *key); /* NaN for null */

/* What comes before the first reading. */
void reading_print_heading(const struct remote_gateway *remote);

/* One line. In JSON it has no newline yet, so that a comma may follow. */
void reading_print(const struct remote_gateway *remote, const cJSON *reading);
