/* An instrument's latest image. PNGs are made on the worker thread, one at a time. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/describe.h"
#include "adapters/http/handlers.h"
#include "gateway/analysis/image_file.h"
#include "gateway/base/text.h"

struct encoding {
    struct http_server *server; /* NULL once that has closed */
    struct image *image;
    uint8_t *png;
    size_t length;
};

/* A page can then save what it shows, although the camera has taken another since. */
static void remember(struct http_client *client, struct image *image)
{
    struct sent_image *sent = client->server->sent_images;
    size_t last = 0;
    while (last < SENT_IMAGES - 1 && sent[last].image != image)
        last++;
    image_retain(image);
    image_release(sent[last].image);
    memmove(sent + 1, sent, last * sizeof *sent);
    sent->image = image;
    text_format(sent->instrument, sizeof sent->instrument, "%s", client->name);
}

static bool was_taken_at(const struct image *image, const char *seconds)
{
    return image && fabs(to_seconds(image->unix_time) - strtod(seconds, NULL)) < 0.002;
}

static struct image *recall(struct http_client *client, struct image *latest, const char *seconds)
{
    const struct sent_image *sent = client->server->sent_images;
    for (size_t i = 0; i < SENT_IMAGES; i++)
        if (was_taken_at(sent[i].image, seconds) && strcmp(sent[i].instrument, client->name) == 0)
            return sent[i].image;
    return was_taken_at(latest, seconds) ? latest : NULL;
}

/* If there is none, this has answered so and returns NULL. */
static struct image *requested_image(struct http_client *client)
{
    const struct instrument_config *instrument = requested_instrument(client);
    if (!instrument)
        return NULL;
    struct image *image = engine_look_at_image(client->server->engine, instrument->number);
    const char *time = request_parameter(client, "time");
    if (*time && !(image = recall(client, image, time))) {
        reply_error(client, HTTP_NOTFOUND, "the image of that time is gone; ask without a time");
        return NULL;
    }
    if (!image) {
        reply_error(client, HTTP_NOTFOUND, "%s %s", instrument->name,
                    instrument->takes_image ? "has no image at present; acquire it first"
                                            : "takes no images; ask a camera or a BCAM");
        return NULL;
    }
    /* In the same reply, since a second request might find a later image. */
    cJSON *json = describe_image(image);
    char *text = must(cJSON_PrintUnformatted(json));
    reply_header(client, "Lwgate-Image", text);
    cJSON_free(text);
    cJSON_Delete(json);
    return image;
}

static void reply_file(struct http_client *client, const char *type, const uint8_t *bytes,
                       size_t length)
{
    if (bytes)
        reply_bytes(client, type, bytes, length);
    else
        reply_error(client, HTTP_INTERNAL, "the image could not be encoded; try again");
}

static void encode(void *context)
{
    struct encoding *encoding = context;
    encoding->png = image_to_png(encoding->image, &encoding->length);
}

static void encode_next(struct http_server *server);

static void on_encoded(void *context)
{
    struct encoding *encoding = context;
    struct http_server *server = encoding->server;
    if (server) {
        struct http_client *next = TAILQ_FIRST(&server->clients);
        for (struct http_client *client; (client = next);) {
            next = TAILQ_NEXT(client, entry);
            if (client->wanted_image == encoding->image)
                reply_file(client, "image/png", encoding->png, encoding->length);
        }
        server->encoding = NULL;
        encode_next(server);
    }
    image_release(encoding->image);
    free(encoding->png);
    free(encoding);
}

static void encode_next(struct http_server *server)
{
    struct http_client *client = TAILQ_FIRST(&server->clients);
    while (client && !client->wanted_image)
        client = TAILQ_NEXT(client, entry);
    if (!client || server->encoding)
        return;
    server->encoding = NEW(struct encoding);
    server->encoding->server = server;
    server->encoding->image = image_retain(client->wanted_image);
    loop_offload(engine_loop(server->engine), WORK_ENCODING, encode, on_encoded, server->encoding);
}

void serve_png(struct http_client *client)
{
    struct image *image = requested_image(client);
    if (!image)
        return;
    remember(client, image);
    client->wanted_image = image_retain(image);
    encode_next(client->server);
}

void serve_daq(struct http_client *client)
{
    const struct image *image = requested_image(client);
    if (!image)
        return;
    size_t length = 0;
    uint8_t *bytes = image_to_daq(image, &length);
    reply_file(client, "application/octet-stream", bytes, length);
    free(bytes);
}

void http_images_close(struct http_server *server)
{
    if (server->encoding)
        server->encoding->server = NULL;
    for (size_t i = 0; i < SENT_IMAGES; i++)
        image_release(server->sent_images[i].image);
}
