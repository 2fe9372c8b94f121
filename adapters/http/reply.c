#include "adapters/http/reply.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

/* Otherwise cJSON would leave out each field that it had no memory for. This runs before main, and
 * so holds for `lwgate get` and `lwgate watch` too. */
__attribute__((constructor)) static void set_cjson_allocator(void)
{
    cJSON_InitHooks(&(cJSON_Hooks){xmalloc, free});
}

const char *request_header(const struct http_client *client, const char *name)
{
    return evhttp_find_header(evhttp_request_get_input_headers(client->request), name);
}

const char *request_parameter(const struct http_client *client, const char *name)
{
    const char *value = evhttp_find_header(&client->query, name);
    return value ? value : "";
}

void reply_header(struct http_client *client, const char *name, const char *value)
{
    evhttp_add_header(evhttp_request_get_output_headers(client->request), name, value);
}

void reply_prepare(struct http_client *client, int status, const char *type)
{
    client->server->counts.bad_requests += status / 100 == 4;
    reply_header(client, "Content-Type", type);
    reply_header(client, "Cache-Control", "no-store");
    reply_header(client, "X-Content-Type-Options", "nosniff");
    reply_header(client, "Cross-Origin-Resource-Policy", "same-origin");
}

void reply_buffer(struct http_client *client, int status, const char *type, struct evbuffer *body)
{
    reply_prepare(client, status, type);
    /* evhttp would send the body even so. */
    if (evhttp_request_get_command(client->request) == EVHTTP_REQ_HEAD)
        evbuffer_drain(body, evbuffer_get_length(body));
    evhttp_send_reply(http_client_finish(client), status, NULL, body);
}

void reply_bytes(struct http_client *client, const char *type, const void *bytes, size_t length)
{
    struct evbuffer *body = must(evbuffer_new());
    evbuffer_add(body, bytes, length);
    reply_buffer(client, HTTP_OK, type, body);
    evbuffer_free(body);
}

void write_json(struct evbuffer *out, cJSON *json)
{
    char *text = must(cJSON_PrintUnformatted(json));
    evbuffer_add(out, text, strlen(text));
    cJSON_free(text);
    cJSON_Delete(json);
}

void reply_json(struct http_client *client, int status, cJSON *json)
{
    struct evbuffer *body = must(evbuffer_new());
    write_json(body, json);
    evbuffer_add(body, "\n", 1);
    reply_buffer(client, status, JSON_TYPE, body);
    evbuffer_free(body);
}

void reply_error(struct http_client *client, int status, const char *format, ...)
{
    char text[400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_make_printable(text);
    cJSON *json = cJSON_CreateObject();
    cJSON_AddStringToObject(json, "error", text);
    reply_json(client, status, json);
}

const char *escape(const char *text, char out[ESCAPED_SIZE])
{
    size_t length = 0;
    for (; *text && length + 2 < ESCAPED_SIZE; text++) {
        if (*text == '"' || *text == '\\')
            out[length++] = '\\';
        out[length++] = (char)((unsigned char)*text < ' ' ? ' ' : *text);
    }
    out[length] = '\0';
    return out;
}
