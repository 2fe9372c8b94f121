/* Requests to a running gateway, for the commands that ask one; and the readings that it gives. */
#pragma once

#include <cjson/cJSON.h>

#include "adapters/common/command.h"
#include "adapters/http/auth.h"
#include "gateway/base/clock.h"
#include "gateway/base/csv.h"
#include "gateway/base/net.h"

#define REMOTE_OPTIONS                                                       \
    {"url", required_argument, NULL, 'u'}, {"json", no_argument, NULL, 'j'}, \
        {"decimal-comma", no_argument, NULL, 'd'},                           \
    {                                                                        \
        "csv", no_argument, NULL, 'c'                                        \
    }

#define TOKEN_OPTIONS                              \
    {"token", required_argument, NULL, 'k'},       \
    {                                              \
        "token-file", required_argument, NULL, 'K' \
    }

#define URL_HELP                                                                     \
    "  --url URL       the gateway's [http] section; default $LWGATE_URL, or else\n" \
    "                  " REMOTE_DEFAULT_URL "\n"

#define TOKEN_HELP                                                                     \
    "  --token TOKEN   its token, which only operations need; default $LWGATE_TOKEN\n" \
    "  --token-file F  the same from a file, where other users cannot see it\n"

#define REMOTE_HELP                                                                     \
    "A GLOB picks the channels whose name, or whose instrument's name, it fits. Quote " \
    "it.\n\n" URL_HELP                                                                  \
    "  --csv           number,name,value,unit,quality,alarm,time, after a heading\n"    \
    "  --decimal-comma CSV with semicolons and decimal commas, as German spreadsheets want\n"

#define REMOTE_DEFAULT_URL "http://127.0.0.1:8090"

enum { REMOTE_CAUSE_SIZE = 512 };

struct remote_gateway {
    const char *url;
    enum reading_format { FORMAT_LINES, FORMAT_JSON, FORMAT_CSV } format;
    enum csv_style csv_style;
    bool shows_alarms; /* in a fifth field of the plain lines */
    bool is_rehearsal; /* by its last reply */
    char token[TOKEN_SIZE];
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

/* Finds the gateway and its token. remote_take_globs includes it. */
bool remote_locate(struct remote_gateway *remote, const struct command *command);

/* Room for a path with its query. */
enum { REMOTE_PATH_SIZE = 14000 };

/* Appends `text` to a path, with percent signs for what a URL cannot hold. */
void path_append_encoded(char path[REMOTE_PATH_SIZE], const char *text);

/* Appends a `match` for each glob, to a path whose query has begun. */
void path_append_globs(char path[REMOTE_PATH_SIZE], const struct remote_gateway *remote);

/* These three return the reply for the caller to free, or NULL and a `cause`. They block for a
 * bounded time. */

/* The body, only if its length or its chunks show that all of it came. */
char *remote_get_text(struct remote_gateway *remote, const char *path);

/* `type` is cJSON_Array or cJSON_Object. Every string in the reply has been made printable. */
cJSON *remote_get(struct remote_gateway *remote, const char *path, int type);

/* Waits until the operation has ended. Any result but `done` is a failure. */
cJSON *remote_operate(struct remote_gateway *remote, const cJSON *operation);

/* Fields of an object. Where one is missing, they give "", NULL and false. */
const char *field_text(const cJSON *object, const char *key);
cJSON *field_of(const cJSON *object, const char *key);
bool field_is_true(const cJSON *object, const char *key);

/* An array of checked readings for the caller to free, or NULL and a `cause`. Blocks for a bounded
 * time. */
cJSON *remote_fetch(struct remote_gateway *remote);

/* Reports each glob that picked nothing. Returns whether all picked something. */
bool remote_check_globs(const struct remote_gateway *remote, const cJSON *readings);

/* A field of a reading. */
const char *reading_text(const cJSON *reading, const char *key);
double reading_number(const cJSON *reading, const char *key); /* NaN for null */

/* Whether it has a fault, or is beyond a limit. */
bool reading_is_wrong(const cJSON *reading);

/* What comes before the first reading. */
void reading_print_heading(const struct remote_gateway *remote);

/* An item on each line. */
void print_json_array(const cJSON *array);

/* One line. In JSON it has no newline yet. */
void reading_print(const struct remote_gateway *remote, const cJSON *reading);
