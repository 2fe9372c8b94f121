/* The request is plain HTTP/1.0 on a blocking socket: evhttp's client does not say why a
 * connection failed, and that is what the user needs to know. */
#include "adapters/http/client/remote.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/http.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/common/connect.h"
#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "gateway/config/limits.h"
#include "proto/bytes.h"

enum { SILENCE_SECONDS = 3, MAX_REPLY_BYTES = 32 << 20, MAX_GLOBS = 100, MAX_QUERY_BYTES = 12000 };
#define MAX_REPLY_TIME (120 * SECOND)

#define FAIL(remote, ...) (text_format((remote)->cause, REMOTE_CAUSE_SIZE, __VA_ARGS__), false)

bool remote_take_option(struct remote_gateway *remote, const struct command *command, int option)
{
    if (option == 'u') {
        remote->url = optarg;
        return true;
    }
    if (option != 'j' && option != 'c' && option != 'd')
        return false;
    if (option == 'd')
        remote->csv_style = CSV_DECIMAL_COMMA;
    enum reading_format format = option == 'j' ? FORMAT_JSON : FORMAT_CSV;
    if (remote->format != FORMAT_LINES && remote->format != format)
        return !usage_error(command, "--json excludes --csv and --decimal-comma; give one");
    remote->format = format;
    return true;
}

static bool split_url(struct remote_gateway *remote)
{
    const char *rest = remote->url;
    if (strncasecmp(rest, "http://", strlen("http://")) == 0)
        rest += strlen("http://");
    char authority[HOST_SIZE + 8];
    size_t length = strcspn(rest, "/");
    remote->prefix = rest + length;
    remote->port = 80;
    return length < sizeof authority && text_is_printable(rest) && !strpbrk(rest, " ?#") &&
           net_split(text_format(authority, length + 1, "%s", rest), remote->host, &remote->port);
}

bool remote_take_globs(struct remote_gateway *remote, const struct command *command, int argc,
                       char **argv)
{
    remote->globs = argv + optind;
    remote->glob_count = argc - optind;
    size_t bytes = 0;
    for (int i = 0; i < remote->glob_count; i++)
        bytes += 3 * strlen(remote->globs[i]);
    if (remote->glob_count > MAX_GLOBS || bytes > MAX_QUERY_BYTES)
        return !usage_error(command, "too many names; give up to %d, or a quoted glob", MAX_GLOBS);
    if (!remote->url)
        remote->url = getenv("LWGATE_URL");
    if (!remote->url || !*remote->url)
        remote->url = REMOTE_DEFAULT_URL;
    return split_url(remote) ||
           !usage_error(command, "'%s' is no URL that lwgate can use; give http://HOST:PORT",
                        remote->url);
}

static bool open_connection(struct remote_gateway *remote, int *fd)
{
    const char *cause = "";
    *fd = connect_to(remote->host, remote->port, SILENCE_SECONDS, &cause);
    return *fd >= 0 || FAIL(remote,
                            "cannot reach %s: %s; start a gateway that has an [http] section, or "
                            "give its --url",
                            remote->url, cause);
}

static void write_request(const struct remote_gateway *remote, struct evbuffer *out)
{
    size_t length = strlen(remote->prefix);
    length -= length && remote->prefix[length - 1] == '/';
    evbuffer_add_printf(out, "GET %.*s/api/channels", (int)length, remote->prefix);
    for (int i = 0; i < remote->glob_count; i++) {
        char *glob = must(evhttp_encode_uri(remote->globs[i]));
        evbuffer_add_printf(out, "%cmatch=%s", i ? '&' : '?', glob);
        free(glob);
    }
    bool v6 = strchr(remote->host, ':');
    evbuffer_add_printf(out, " HTTP/1.0\r\nHost: %s%s%s:%u\r\n\r\n", v6 ? "[" : "", remote->host,
                        v6 ? "]" : "", remote->port);
}

/* Sends what is in `buffer`, and leaves the reply there. */
static bool exchange(struct remote_gateway *remote, int fd, struct evbuffer *buffer)
{
    nanos deadline = clock_now() + MAX_REPLY_TIME;
    int moved = 1;
    while (moved > 0 && evbuffer_get_length(buffer))
        moved = evbuffer_write(buffer, fd);
    while (moved > 0) {
        if (evbuffer_get_length(buffer) > MAX_REPLY_BYTES || clock_now() > deadline)
            return FAIL(remote, "the reply from %s does not end; check --url", remote->url);
        moved = evbuffer_read(buffer, fd, -1);
    }
    if (moved < 0 && errno == EAGAIN)
        return FAIL(remote, "%s has been silent for %d s; check the gateway and the network",
                    remote->url, SILENCE_SECONDS);
    if (moved < 0 || evbuffer_get_length(buffer) == 0)
        return FAIL(remote, "%s closed the connection; check its `allow` and `max_clients`",
                    remote->url);
    return true;
}

static bool reading_is_valid(const cJSON *reading)
{
    static const char *const texts[] = {"name", "unit", "quality", "alarm"};
    for (size_t i = 0; i < ARRAY_LEN(texts); i++) {
        const char *text = reading_text(reading, texts[i]);
        if (!text || !text_is_printable(text))
            return false;
    }
    double number = reading_number(reading, "number");
    return number >= 0 && number < MAX_CHANNELS && cJSON_HasObjectItem(reading, "value");
}

static bool check_reply(struct remote_gateway *remote, const char *reply, const cJSON *body)
{
    const char *error = reading_text(body, "error");
    if (error)
        return FAIL(remote, "%s answers: %s", remote->url, error);
    bool valid = body && fnmatch("HTTP/1.? 200 *", reply, 0) == 0 && cJSON_IsArray(body);
    for (const cJSON *reading = valid ? body->child : NULL; reading; reading = reading->next)
        valid &= reading_is_valid(reading);
    return valid || FAIL(remote, "the reply from %s is cut short, or not a gateway's; check --url",
                         remote->url);
}

static cJSON *parse_reply(struct remote_gateway *remote, struct evbuffer *buffer)
{
    evbuffer_add(buffer, "", 1);
    char *reply = must(evbuffer_pullup(buffer, -1));
    char *blank_line = strstr(reply, "\r\n\r\n");
    cJSON *body = blank_line ? cJSON_Parse(blank_line) : NULL;
    reply[strcspn(reply, "\r")] = '\0';
    if (check_reply(remote, reply, body))
        return body;
    text_make_printable(remote->cause);
    cJSON_Delete(body);
    return NULL;
}

cJSON *remote_fetch(struct remote_gateway *remote)
{
    int fd = -1;
    if (!open_connection(remote, &fd))
        return NULL;
    struct evbuffer *buffer = must(evbuffer_new());
    write_request(remote, buffer);
    cJSON *readings = exchange(remote, fd, buffer) ? parse_reply(remote, buffer) : NULL;
    evbuffer_free(buffer);
    close(fd);
    return readings;
}

/* A channel's name begins with its instrument's, and a dot. */
static bool picks(const char *glob, const char *channel)
{
    char name[MAX_NAME + 1];
    text_format(name, sizeof name, "%s", channel);
    while (fnmatch(glob, name, 0) != 0) {
        char *dot = strrchr(name, '.');
        if (!dot)
            return false;
        *dot = '\0';
    }
    return true;
}

bool remote_check_globs(const struct remote_gateway *remote, const cJSON *readings)
{
    bool all = true;
    for (int i = 0; i < remote->glob_count; i++) {
        const cJSON *reading = readings->child;
        while (reading && !picks(remote->globs[i], reading_text(reading, "name")))
            reading = reading->next;
        if (!reading)
            all = !failure("no channel fits '%s'; lwgate get lists them all", remote->globs[i]);
    }
    return all;
}

/* Printing */

const char *reading_text(const cJSON *reading, const char *key)
{
    return cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(reading, key));
}

double reading_number(const cJSON *reading, const char *key)
{
    return cJSON_GetNumberValue(cJSON_GetObjectItemCaseSensitive(reading, key));
}

static struct csv csv_for(const struct remote_gateway *remote)
{
    return (struct csv){.out = stdout, .style = remote->csv_style};
}

void reading_print_heading(const struct remote_gateway *remote)
{
    struct csv csv = csv_for(remote);
    if (remote->format == FORMAT_CSV)
        csv_heading(&csv, "number,name,value,unit,quality,alarm,time");
}

static void print_csv(const struct remote_gateway *remote, const cJSON *reading)
{
    struct csv csv = csv_for(remote);
    csv_number(&csv, "%.0f", reading_number(reading, "number"));
    csv_text(&csv, reading_text(reading, "name"));
    csv_number(&csv, "%.10g", reading_number(reading, "value"));
    csv_text(&csv, reading_text(reading, "unit"));
    csv_text(&csv, reading_text(reading, "quality"));
    csv_text(&csv, reading_text(reading, "alarm"));
    csv_number(&csv, "%.3f", reading_number(reading, "time"));
    csv_end_row(&csv);
}

static void print_json(const cJSON *reading)
{
    char *text = must(cJSON_PrintUnformatted(reading));
    fputs(text, stdout);
    cJSON_free(text);
}

static void print_line(const cJSON *reading)
{
    print_reading(stdout, reading_text(reading, "name"), reading_number(reading, "value"),
                  reading_text(reading, "unit"), reading_text(reading, "quality"));
}

void reading_print(const struct remote_gateway *remote, const cJSON *reading)
{
    if (remote->format == FORMAT_CSV)
        print_csv(remote, reading);
    else if (remote->format == FORMAT_JSON)
        print_json(reading);
    else
        print_line(reading);
}
