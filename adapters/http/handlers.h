/* One function for each path. Each answers the client's request, at once or later. */
#pragma once

#include "adapters/http/reply.h"

/* api.c */
void serve_channels(struct http_client *client);
void serve_channel(struct http_client *client);
void serve_instruments(struct http_client *client);
void serve_instrument(struct http_client *client);
void serve_drivers(struct http_client *client);
void serve_driver(struct http_client *client);
void serve_health(struct http_client *client);
void serve_events(struct http_client *client);

/* history.c */
void serve_history(struct http_client *client);
void serve_history_csv(struct http_client *client);
void history_call_free(struct history_call *call); /* takes NULL */

/* journal.c */
void serve_journal(struct http_client *client);

/* overview.c */
void serve_overview(struct http_client *client);

/* metrics.c */
void serve_metrics(struct http_client *client);

/* images.c, which has all of the adapter's use of images */
void serve_png(struct http_client *client);
void serve_daq(struct http_client *client);

void http_images_open(struct http_server *server);
void http_images_close(struct http_server *server); /* drops the result of an encoding under way */
void http_images_cancel(struct http_client *client);

/* The time, size, spots and marks of the instrument's latest image, or JSON's null. */
cJSON *http_images_describe(struct engine *engine, const struct source_config *source);

/* operations.c */
void serve_acquire(struct http_client *client);
void serve_operation(struct http_client *client);

/* page.c */
void serve_page(struct http_client *client);
void serve_page_file(struct http_client *client);
