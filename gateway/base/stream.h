/* One byte stream, a socket or a serial device, on which a master asks and we answer.
 *
 * Its buffers are fixed. A peer that does not take its replies is not read from, and one with
 * many requests waiting gets a few served in each turn of the loop. */
#pragma once

#include "gateway/base/loop.h"

enum { STREAM_MAX_REQUEST = 1024, STREAM_MAX_REPLY = 1280 };

enum stream_result {
    STREAM_NONE, /* no whole request yet, or one for someone else */
    STREAM_SERVED,
    STREAM_REFUSED,
    STREAM_DAMAGED,
    STREAM_HANG_UP, /* damaged beyond recovery: earlier replies are sent, then the stream ends */
};

/* One call of a protocol. */
struct stream_request {
    const uint8_t *bytes; /* received and not yet used; at least one */
    size_t length;
    bool silent; /* nothing has come for `frame_gap` */
    void *state; /* the protocol's own for this stream, zeroed at first */
    const char *peer;
    uint8_t *reply; /* room for STREAM_MAX_REPLY */

    size_t used; /* 0 waits for more; not allowed once `length` reaches STREAM_MAX_REQUEST */
    size_t reply_length;
};

struct stream_protocol {
    enum stream_result (*serve)(void *context,
                                struct stream_request *request); /* one request at most */
    void *context;
    size_t state_size;
    nanos frame_gap;   /* 0 if silence means nothing */
    nanos reply_delay; /* the least time between a request and its reply */
};

struct stream_counts {
    uint64_t requests, refused, damaged;
};

struct stream_options {
    int fd; /* non-blocking; the owner closes it after stream_free */
    bool is_socket;
    const char *peer; /* borrowed, like the next two */
    const struct stream_protocol *protocol;
    struct stream_counts *counts;
    /* The peer is gone, or was hung up on. Must free the stream. `error` is an errno value. */
    void (*ended)(void *context, int error);
    void *context;
};

struct stream *stream_new(struct loop *loop, const struct stream_options *options);
void stream_free(struct stream *stream);

/* The time of its last well-formed request; of its beginning if it has made none. */
nanos stream_idle_since(const struct stream *stream);
bool stream_has_asked(const struct stream *stream);
