/* One function for each path. Each answers the client's request, at once or later. */
#pragma once

#include "adapters/http/listing.h"

/* readings.c */
void serve_channels(struct http_client *client);
void serve_channel(struct http_client *client);
void serve_instruments(struct http_client *client);
void serve_instrument(struct http_client *client);
void serve_drivers(struct http_client *client);
void serve_driver(struct http_client *client);

/* What the path names. If there is no such thing, these have answered so and return NULL. */
const struct channel *requested_channel(struct http_client *client);
const struct instrument_config *requested_instrument(struct http_client *client);

/* history.c */
void serve_history(struct http_client *client);
void serve_history_csv(struct http_client *client);
void history_call_free(struct history_call *call); /* takes NULL */

/* health.c */
void serve_health(struct http_client *client);
void serve_events(struct http_client *client);

/* overview.c */
void serve_overview(struct http_client *client);

/* metrics.c */
void serve_metrics(struct http_client *client);

/* images.c */
void serve_png(struct http_client *client);
void serve_daq(struct http_client *client);

/* An encoding that is under way still ends, but its result is dropped. */
void http_images_close(struct http_server *server);

/* control.c */
void serve_acquire(struct http_client *client);
void serve_operation(struct http_client *client);

/* page.c */
void serve_page(struct http_client *client);
void serve_page_file(struct http_client *client);
