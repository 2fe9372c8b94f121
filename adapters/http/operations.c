/* Operations. Each connection is one caller, and its reply waits until the operation has ended. */
#include <string.h>

#include "adapters/http/handlers.h"
#include "adapters/http/json.h"
#include "adapters/http/operation_json.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { BYTES_IN_STEP = 256 };

static int status_for(enum result_code code)
{
    static const int statuses[] = {
        [RESULT_DONE] = HTTP_OK,
        [RESULT_BAD_REQUEST] = HTTP_BADREQUEST,
        [RESULT_NOT_ALLOWED] = HTTP_FORBIDDEN,
        [RESULT_LINK_DOWN] = HTTP_BAD_GATEWAY,
        [RESULT_TIMED_OUT] = HTTP_GATEWAY_TIMEOUT,
        [RESULT_BUSY] = HTTP_SERVUNAVAIL,
        [RESULT_NOT_GOOD] = HTTP_BAD_GATEWAY,
    };
    return (size_t)code < ARRAY_LEN(statuses) && statuses[code] ? statuses[code] : HTTP_INTERNAL;
}

static cJSON *describe_outcome(enum result_code code, const char *cause)
{
    cJSON *json = must(cJSON_CreateObject());
    cJSON_AddNumberToObject(json, "code", code);
    cJSON_AddStringToObject(json, "result", result_name(code));
    if (code != RESULT_DONE)
        cJSON_AddStringToObject(json, "error", *cause ? cause : result_name(code));
    else if (*cause)
        cJSON_AddStringToObject(json, "remark", cause);
    return json;
}

/* Leaves the object open, for the result's bytes. */
static bool write_outcome(struct http_listing *listing, uint32_t index)
{
    const struct caller *caller = listing->client->caller;
    cJSON *json = describe_outcome(caller_code(caller), caller_cause(caller));
    char *text = must(cJSON_PrintUnformatted(json));
    evbuffer_add(listing->out, text, strlen(text) - 1);
    cJSON_free(text);
    cJSON_Delete(json);
    return false;
}

static bool write_bytes(struct http_listing *listing, uint32_t index)
{
    size_t length, start = (size_t)index * BYTES_IN_STEP, used = 0;
    const uint8_t *bytes = caller_result(listing->client->caller, &length);
    char text[2 * BYTES_IN_STEP];
    for (size_t i = start; i < MIN(length, start + BYTES_IN_STEP); i++) {
        text[used++] = "0123456789abcdef"[bytes[i] >> 4];
        text[used++] = "0123456789abcdef"[bytes[i] & 15];
    }
    evbuffer_add(listing->out, text, used);
    return used > 0;
}

static void answer_with_channels(struct http_client *client, enum result_code code)
{
    const struct engine *engine = client->server->engine;
    const struct source_config *instrument =
        config_find_source(engine_config(engine), client->name);
    cJSON *json = describe_outcome(code, caller_cause(client->caller));
    /* After any other code the channels would be those of an earlier measurement. */
    if (instrument && (code == RESULT_DONE || code == RESULT_NOT_GOOD)) {
        cJSON *channels = cJSON_AddArrayToObject(json, "channels");
        for (uint32_t i = 0; i < instrument->channel_count; i++)
            cJSON_AddItemToArray(
                channels,
                describe_channel(engine, engine_channel(engine, instrument->channels[i].number)));
    }
    reply_json(client, status_for(code), json);
}

static void answer(void *context)
{
    static const struct http_listing_part parts[] = {
        {NULL, write_outcome, NULL, NULL},
        {",\"data\":\"", write_bytes, "\"}\n", NULL},
    };
    struct http_client *client = context;
    enum result_code code = caller_code(client->caller);
    if (client->answer == ANSWER_WITH_CHANNELS)
        answer_with_channels(client, code);
    else
        listing_start(client, status_for(code), JSON_TYPE, parts, ARRAY_LEN(parts), NULL);
}

static void start(struct http_client *client, const struct operation *operation, const char *note)
{
    struct http_server *server = client->server;
    if (!client->caller)
        client->caller = caller_new(server->engine, server->config, answer, client);
    if (caller_start_with_note(client->caller, operation, client->peer.text, note) !=
        RESULT_PENDING)
        answer(client);
}

void serve_acquire(struct http_client *client)
{
    const struct source_config *instrument = requested_instrument(client);
    if (!instrument)
        return;
    client->answer = ANSWER_WITH_CHANNELS;
    start(client,
          &(struct operation){.kind = OPERATION_ACQUIRE, .target = (uint16_t)instrument->number},
          "");
}

void serve_operation(struct http_client *client)
{
    struct evbuffer *body = evhttp_request_get_input_buffer(client->request);
    size_t length = evbuffer_get_length(body);
    const char *text = length ? (const char *)evbuffer_pullup(body, -1) : "";
    struct operation operation;
    char note[MAX_NOTE + 1], cause[OPERATION_CAUSE_SIZE];
    client->answer = ANSWER_WITH_BYTES;
    if (operation_from_json(text, length, engine_config(client->server->engine), &operation, note,
                            cause)) {
        start(client, &operation, note);
        return;
    }
    text_make_printable(cause);
    reply_json(client, HTTP_BADREQUEST, describe_outcome(RESULT_BAD_REQUEST, cause));
}
