/* The request is made on a blocking socket: evhttp's client does not say why a connection failed,
 * and that is what the user needs to know. It is HTTP/1.1, since a reply in 1.0 that breaks off
 * looks like one that has ended. */
#include "adapters/http/client/remote.h"

#include <ctype.h>
#include <errno.h>
#include <event2/buffer.h>
#include <event2/http.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "adapters/common/connect.h"
#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/config/limits.h"
#include "proto/bytes.h"
#include "proto/status.h"

enum { SILENCE_SECONDS = 3, MAX_REPLY_BYTES = 32 << 20, MAX_GLOBS = 100, MAX_QUERY_BYTES = 12000 };
#define MAX_REPLY_TIME (120 * SECOND)
/* A cycle of thousands of cameras answers only when it has run. */
enum { OPERATION_SECONDS = 4 * 3600 };

#define FAIL(remote, ...) (text_format((remote)->cause, REMOTE_CAUSE_SIZE, __VA_ARGS__), false)

static bool take_token(struct remote_gateway *remote, const struct command *command,
                       const char *token)
{
    text_format(remote->token, sizeof remote->token, "%s", token);
    return auth_is_token(token) ||
           !usage_error(command,
                        "bad token; it is 1 to 256 letters, digits and signs, without spaces");
}

static bool take_token_file(struct remote_gateway *remote, const struct command *command)
{
    char *token = file_read_line(optarg);
    bool taken = token ? take_token(remote, command, token)
                       : !usage_error(command, "cannot read %s: %s", optarg, file_error(errno));
    free(token);
    return taken;
}

bool remote_take_option(struct remote_gateway *remote, const struct command *command, int option)
{
    if (option == 'u') {
        remote->url = optarg;
        return true;
    }
    if (option == 'k')
        return take_token(remote, command, optarg);
    if (option == 'K')
        return take_token_file(remote, command);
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
    return remote_locate(remote, command);
}

bool remote_locate(struct remote_gateway *remote, const struct command *command)
{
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

void path_append_encoded(char path[REMOTE_PATH_SIZE], const char *text)
{
    char *encoded = must(evhttp_encode_uri(text));
    text_append(path, REMOTE_PATH_SIZE, "%s", encoded);
    free(encoded);
}

void path_append_globs(char path[REMOTE_PATH_SIZE], const struct remote_gateway *remote)
{
    for (int i = 0; i < remote->glob_count; i++) {
        const char *last = path + strlen(path) - 1;
        text_append(path, REMOTE_PATH_SIZE, "%smatch=", *last == '?' ? "" : "&");
        path_append_encoded(path, remote->globs[i]);
    }
}

/* With a body it is a POST, and only that carries the token. */
static void write_request(const struct remote_gateway *remote, const char *path, const char *body,
                          struct evbuffer *out)
{
    size_t length = strlen(remote->prefix);
    length -= length && remote->prefix[length - 1] == '/';
    bool v6 = strchr(remote->host, ':');
    evbuffer_add_printf(out, "%s %.*s%s HTTP/1.1\r\nHost: %s%s%s:%u\r\nConnection: close\r\n",
                        body ? "POST" : "GET", (int)length, remote->prefix, path, v6 ? "[" : "",
                        remote->host, v6 ? "]" : "", remote->port);
    const char *token = *remote->token ? remote->token : getenv("LWGATE_TOKEN");
    if (body && token && auth_is_token(token))
        evbuffer_add_printf(out, "Authorization: Bearer %s\r\n", token);
    if (body)
        evbuffer_add_printf(out, "Content-Length: %zu\r\n", strlen(body));
    evbuffer_add_printf(out, "\r\n%s", body ? body : "");
}

/* Sends what is in `buffer`, and leaves the reply there. */
static bool exchange(struct remote_gateway *remote, int fd, struct evbuffer *buffer,
                     int silence_seconds)
{
    const struct timeval silence = {.tv_sec = silence_seconds};
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &silence, sizeof silence);
    nanos deadline = clock_now() + MAX_REPLY_TIME + silence_seconds * SECOND;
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
                    remote->url, silence_seconds);
    if (moved < 0 || evbuffer_get_length(buffer) == 0)
        return FAIL(remote, "%s closed the connection; check its `allow` and `max_clients`",
                    remote->url);
    return true;
}

static void refuse_reply(struct remote_gateway *remote)
{
    text_format(remote->cause, REMOTE_CAUSE_SIZE,
                "the reply from %s is cut short, or not a gateway's; check --url", remote->url);
}

/* Joins the chunks in place. False unless all are there, up to the empty one that ends them. */
static bool join_chunks(char *body)
{
    const char *next = body, *end = body + strlen(body);
    for (char *out = body; isxdigit((unsigned char)*next);) {
        unsigned long size = strtoul(next, NULL, 16);
        const char *line_end = strstr(next, "\r\n"), *chunk = line_end ? line_end + 2 : end;
        if (size > (size_t)(end - chunk) || strncmp(chunk + size, "\r\n", 2) != 0)
            return false;
        memmove(out, chunk, size);
        out += size;
        next = chunk + size + 2;
        if (size == 0) {
            *out = '\0';
            return true;
        }
    }
    return false;
}

/* Cuts the head off the reply, and returns the body if it is whole. JSON shows its own end, so only
 * other text needs a length or chunks. */
static const char *whole_body(char *reply, bool is_json)
{
    static const char length_header[] = "\r\nContent-Length:";
    char *blank_line = strstr(reply, "\r\n\r\n");
    if (!blank_line)
        return NULL;
    *blank_line = '\0';
    char *body = blank_line + 4;
    if (strcasestr(reply, "\r\nTransfer-Encoding:"))
        return join_chunks(body) ? body : NULL;
    const char *length = strcasestr(reply, length_header);
    if (length)
        return strtoul(length + strlen(length_header), NULL, 10) == strlen(body) ? body : NULL;
    return is_json ? body : NULL;
}

static void warn_of_rehearsal(struct remote_gateway *remote, const char *head)
{
    bool is_rehearsal = strcasestr(head, "\r\nLwgate-Rehearsal:");
    if (is_rehearsal && !remote->is_rehearsal)
        fprintf(stderr, "lwgate: %s is a rehearsal; every value is simulated\n", remote->url);
    remote->is_rehearsal = is_rehearsal;
}

static char *take_body(struct remote_gateway *remote, struct evbuffer *buffer, bool wants_json)
{
    evbuffer_add(buffer, "", 1);
    char *reply = must(evbuffer_pullup(buffer, -1));
    bool is_ok = fnmatch("HTTP/1.? 200 *", reply, 0) == 0;
    const char *text = whole_body(reply, wants_json || !is_ok);
    if (text && is_ok) {
        warn_of_rehearsal(remote, reply);
        return xstrdup(text);
    }
    cJSON *body = text ? cJSON_Parse(text) : NULL;
    bool needs_token = fnmatch("HTTP/1.? 401 *", reply, 0) == 0;
    if (*field_text(body, "error"))
        text_format(
            remote->cause, REMOTE_CAUSE_SIZE, "%s answers: %s", remote->url,
            needs_token
                ? "the token is missing or wrong; give --token-file, --token or $LWGATE_TOKEN"
                : field_text(body, "error"));
    else
        refuse_reply(remote);
    text_make_printable(remote->cause);
    cJSON_Delete(body);
    return NULL;
}

static char *request(struct remote_gateway *remote, const char *path, const char *body,
                     bool wants_json)
{
    int fd = -1;
    if (!open_connection(remote, &fd))
        return NULL;
    struct evbuffer *buffer = must(evbuffer_new());
    write_request(remote, path, body, buffer);
    bool answered = exchange(remote, fd, buffer, body ? OPERATION_SECONDS : SILENCE_SECONDS);
    char *text = answered ? take_body(remote, buffer, wants_json) : NULL;
    evbuffer_free(buffer);
    close(fd);
    return text;
}

char *remote_get_text(struct remote_gateway *remote, const char *path)
{
    return request(remote, path, NULL, false);
}

/* Frees `text`, which may be NULL. */
static cJSON *parse_reply(struct remote_gateway *remote, char *text, int type)
{
    if (!text)
        return NULL;
    cJSON *json = cJSON_Parse(text);
    free(text);
    if (json && json->type == type)
        return json;
    refuse_reply(remote);
    cJSON_Delete(json);
    return NULL;
}

/* NOLINTNEXTLINE(misc-no-recursion): cJSON bounds the depth. */
static cJSON *make_printable(cJSON *json)
{
    for (cJSON *item = json; item; item = item->next) {
        if (cJSON_IsString(item))
            text_make_printable(item->valuestring);
        make_printable(item->child);
    }
    return json;
}

cJSON *remote_get(struct remote_gateway *remote, const char *path, int type)
{
    return make_printable(parse_reply(remote, request(remote, path, NULL, true), type));
}

cJSON *remote_operate(struct remote_gateway *remote, const cJSON *operation)
{
    char *body = must(cJSON_PrintUnformatted(operation));
    char *reply = request(remote, "/api/operations", body, true);
    cJSON_free(body);
    return make_printable(parse_reply(remote, reply, cJSON_Object));
}

cJSON *field_of(const cJSON *object, const char *key)
{
    return cJSON_GetObjectItemCaseSensitive(object, key);
}

const char *field_text(const cJSON *object, const char *key)
{
    const char *text = reading_text(object, key);
    return text ? text : "";
}

bool field_is_true(const cJSON *object, const char *key)
{
    return cJSON_IsTrue(field_of(object, key));
}

/* Readings */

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

cJSON *remote_fetch(struct remote_gateway *remote)
{
    char path[REMOTE_PATH_SIZE];
    text_format(path, sizeof path, "/api/channels%s", remote->glob_count ? "?" : "");
    path_append_globs(path, remote);
    cJSON *readings = parse_reply(remote, request(remote, path, NULL, true), cJSON_Array);
    const cJSON *reading = readings ? readings->child : NULL;
    while (reading && reading_is_valid(reading))
        reading = reading->next;
    if (!reading)
        return readings;
    refuse_reply(remote);
    cJSON_Delete(readings);
    return NULL;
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

static bool is_beyond_limit(const cJSON *reading)
{
    const char *alarm = reading_text(reading, "alarm");
    return strcmp(alarm, alarm_name(ALARM_NONE)) != 0 &&
           strcmp(alarm, alarm_name(ALARM_INVALID)) != 0;
}

bool reading_is_wrong(const cJSON *reading)
{
    const char *quality = reading_text(reading, "quality");
    if (strcmp(quality, quality_name(QUALITY_GOOD)) == 0)
        return is_beyond_limit(reading);
    return strcmp(quality, quality_name(QUALITY_WAITING)) != 0 &&
           strcmp(quality, quality_name(QUALITY_STOPPED)) != 0;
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

void print_json_array(const cJSON *array)
{
    puts("[");
    for (const cJSON *item = array->child; item; item = item->next) {
        print_json(item);
        puts(item->next ? "," : "");
    }
    puts("]");
}

static void print_line(const struct remote_gateway *remote, const cJSON *reading)
{
    char status[80];
    const char *alarm = reading_text(reading, "alarm");
    text_format(status, sizeof status, "%s", reading_text(reading, "quality"));
    if (remote->shows_alarms && is_beyond_limit(reading))
        text_append(status, sizeof status, " %s%s", strchr(alarm, '-') ? "" : "alarm-", alarm);
    print_reading(stdout, reading_text(reading, "name"), reading_number(reading, "value"),
                  reading_text(reading, "unit"), status);
}

void reading_print(const struct remote_gateway *remote, const cJSON *reading)
{
    if (remote->format == FORMAT_CSV)
        print_csv(remote, reading);
    else if (remote->format == FORMAT_JSON)
        print_json(reading);
    else
        print_line(remote, reading);
}
