/* The messages on their way to one client.
 *
 * A picture is converted piece by piece as the socket takes it, so no request can cost much memory
 * or hold up the loop, even one that asks for every pixel as a string. */
#pragma once

#include "adapters/epics/records.h"

struct reply_queue;

struct reply_queue *replies_new(void);
void replies_free(struct reply_queue *replies);

/* While this is false, add only messages that cannot be put off. */
bool replies_have_room(const struct reply_queue *replies);
bool replies_are_sent(const struct reply_queue *replies);
size_t replies_length(const struct reply_queue *replies);

/* A message with no payload. */
void replies_add(struct reply_queue *replies, const struct ca_message *message);
void replies_add_error(struct reply_queue *replies, const struct ca_message *request,
                       uint32_t client_id, enum ca_result result, const char *text);

/* A message whose payload is the value, in the message's type and count. `image`, which may be
 * NULL, is what holds the value's elements. Needs room. */
void replies_add_value(struct reply_queue *replies, struct ca_message message,
                       const struct ca_value *value, struct image *image);

/* Writes what the socket takes at once. False if the connection is broken. */
bool replies_send(struct reply_queue *replies, int fd);
