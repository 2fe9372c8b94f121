/* An instrument's latest image. PNGs are made on the worker thread, one at a time. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/handlers.h"
#include "adapters/http/json.h"
#include "gateway/analysis/image_file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { SENT_IMAGES = 4 };

struct encoding {
    struct http_server *server; /* NULL once that has closed */
    struct image *image;
    uint8_t *png;
    size_t length;
};

struct http_images {
    struct encoding *encoding; /* on the worker thread, or NULL */
    struct sent_image {
        char instrument[MAX_NAME + 1];
        struct image *image; /* or NULL */
    } sent[SENT_IMAGES];     /* the latest first */
};

static void add_bounds(cJSON *object, const char *key, struct bounds bounds)
{
    const int edges[] = {bounds.left, bounds.top, bounds.right, bounds.bottom};
    cJSON_AddItemToObject(object, key, cJSON_CreateIntArray(edges, (int)ARRAY_LEN(edges)));
}

static void add_point(cJSON *json, const char *name, struct image_point point)
{
    const double hundredths[] = {round(point.column * 100) / 100, round(point.row * 100) / 100};
    cJSON_AddItemToObject(json, name, cJSON_CreateDoubleArray(hundredths, 2));
}

static void add_mark(cJSON *marks, const struct mark *mark)
{
    cJSON *json = append_object(marks);
    cJSON_AddStringToObject(json, "kind", mark_kind_name(mark->kind));
    add_point(json, "from", mark->from);
    if (mark->kind == MARK_BOX || mark->kind == MARK_LINE)
        add_point(json, "to", mark->to);
    if (mark->kind == MARK_LABEL)
        cJSON_AddStringToObject(json, "text", mark->text);
    if (mark->bad)
        cJSON_AddTrueToObject(json, "bad");
}

static cJSON *describe_image(const struct image *image)
{
    cJSON *json = must(cJSON_CreateObject());
    add_seconds(json, "time", image->unix_time);
    cJSON_AddNumberToObject(json, "columns", image->columns);
    cJSON_AddNumberToObject(json, "rows", image->rows);
    add_bounds(json, "bounds", image->bounds);
    cJSON *spots = cJSON_AddArrayToObject(json, "spots");
    for (size_t i = 0; i < image->spot_count; i++) {
        cJSON *spot = append_object(spots);
        add_value(spot, "column", image->spots[i].column);
        add_value(spot, "row", image->spots[i].row);
        add_bounds(spot, "box", image->spots[i].box);
    }
    cJSON *marks = cJSON_AddArrayToObject(json, "marks");
    for (size_t i = 0; i < image->marks.count; i++)
        add_mark(marks, &image->marks.items[i]);
    return json;
}

cJSON *http_images_describe(struct engine *engine, const struct source_config *source)
{
    const struct image *image = engine_look_at_image(engine, source->number);
    return image ? describe_image(image) : cJSON_CreateNull();
}

/* Keeps the image, so that a page can save what it shows after the camera has taken another. */
static void keep_sent_image(struct http_client *client, struct image *image)
{
    struct sent_image *sent = client->server->images->sent;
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

static struct image *find_sent_image(struct http_client *client, struct image *latest,
                                     const char *seconds)
{
    const struct sent_image *sent = client->server->images->sent;
    for (size_t i = 0; i < SENT_IMAGES; i++)
        if (was_taken_at(sent[i].image, seconds) && strcmp(sent[i].instrument, client->name) == 0)
            return sent[i].image;
    return was_taken_at(latest, seconds) ? latest : NULL;
}

/* If there is none, this answers 404 and returns NULL. */
static struct image *requested_image(struct http_client *client)
{
    const struct source_config *source = requested_instrument(client);
    if (!source)
        return NULL;
    struct image *image = engine_look_at_image(client->server->engine, source->number);
    const char *time = request_parameter(client, "time");
    if (*time && !(image = find_sent_image(client, image, time))) {
        reply_error(client, HTTP_NOTFOUND, "the image of that time is gone; ask without a time");
        return NULL;
    }
    if (!image) {
        reply_error(client, HTTP_NOTFOUND, "%s %s", source->name,
                    source->instrument && source->instrument->takes_image
                        ? "has no image at present; acquire it first"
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
        server->images->encoding = NULL;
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
    if (!client || server->images->encoding)
        return;
    server->images->encoding = NEW(struct encoding);
    server->images->encoding->server = server;
    server->images->encoding->image = image_retain(client->wanted_image);
    loop_offload(engine_loop(server->engine), WORK_ENCODING, encode, on_encoded,
                 server->images->encoding);
}

void serve_png(struct http_client *client)
{
    struct image *image = requested_image(client);
    if (!image)
        return;
    keep_sent_image(client, image);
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

void http_images_cancel(struct http_client *client)
{
    image_release(client->wanted_image);
    client->wanted_image = NULL;
}

void http_images_open(struct http_server *server)
{
    server->images = NEW(struct http_images);
}

void http_images_close(struct http_server *server)
{
    if (server->images->encoding)
        server->images->encoding->server = NULL;
    for (size_t i = 0; i < SENT_IMAGES; i++)
        image_release(server->images->sent[i].image);
    free(server->images);
}
