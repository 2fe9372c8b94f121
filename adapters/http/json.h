/* Channels, instruments and drivers as JSON. The caller frees what these return. */
#pragma once

#include "adapters/http/reply.h"
#include "adapters/http/status.h"

/* One item of /api/channels, written directly: cJSON would take three times as long. */
void write_reading(struct evbuffer *out, const struct engine *engine,
                   const struct channel *channel);

/* The same, with its age and severity. */
cJSON *describe_channel(const struct engine *engine, const struct channel *channel);

void add_description_and_limits(cJSON *json, const struct channel_config *channel);

/* Also its settings, and its address on each bus. */
cJSON *describe_channel_fully(const struct engine *engine, const struct channel *channel);

/* An instrument, or any other source in the form of one, with null for what it lacks. */
cJSON *describe_source(const struct engine *engine, const struct source_config *source);

cJSON *describe_driver(const struct engine *engine, const struct driver_config *driver);

/* Adds a number; one that is not finite is null. */
void add_value(cJSON *object, const char *key, double value);

/* Adds a time in seconds, to the millisecond; NEVER is null. */
void add_seconds(cJSON *object, const char *key, nanos time);

/* Adds an object to an array, and returns it. */
cJSON *append_object(cJSON *array);
