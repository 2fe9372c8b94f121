/* One connection to a relay: logs in, sends batches of requests, and checks every reply.
 *
 * The protocol has no checksum or sequence number, so each batch ends with a one-byte read and a
 * version_read, whose answer is known. A frame lost or added anywhere shifts those two and is
 * caught before the batch is reported done. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/lwdaq.h"

#define SILENCE_MEANS_DOWN (30 * SECOND)

enum link_state { LINK_CLOSED, LINK_CONNECTING, LINK_GREETING, LINK_OPEN };

enum link_fault { FAULT_CLOSED, FAULT_TIMEOUT, FAULT_BAD_REPLY, FAULT_LOGIN };

/* Events come from the loop, never from inside a call. */
struct link_events {
    void (*opened)(void *context);
    /* Must not send, or close the link. */
    void (*batch_done)(void *context, void *tag);
    /* Some input has come, so more may be sent. */
    void (*progressed)(void *context);
    /* The link is closed, and its batches will never be done. */
    void (*failed)(void *context, enum link_fault fault, const char *cause);
};

struct link;

struct link *link_new(struct link_context *shared, const struct link_events *events, void *context);
void link_free(struct link *link);

/* A relay that stays silent in LINK_GREETING may be serving someone else. The link waits;
 * its owner decides for how long. */
void link_open(struct link *link, const struct relay_config *relay);

/* With requests unanswered it resets the connection, since a relay that waits for a job would
 * never come to a plain close. */
void link_close(struct link *link);

enum link_state link_state(const struct link *link);
uint32_t link_relay_version(const struct link *link);

/* The quickest reply on this connection. */
nanos link_round_trip(const struct link *link);

/* These build a batch of requests. What they write to must live until it is done or the link has
 * closed. */
void link_write(struct link *link, uint8_t address, uint8_t value);
void link_write_wide(struct link *link, uint8_t address, unsigned width, uint32_t value);
void link_poll(struct link *link, uint8_t address, uint8_t value);
void link_read(struct link *link, uint8_t address, uint8_t *into);
void link_fetch(struct link *link, uint8_t address, uint8_t *into, uint32_t length);
void link_stamp(struct link *link, nanos *into);

/* Sets `*late` if the relay took more than `allowed` from the one to the other. They may be in
 * different batches. */
void link_begin_timed(struct link *link, nanos allowed);
void link_end_timed(struct link *link, bool *late);

/* Ends the batch with a read of `address`. `working` is how long its jobs keep the relay. Returns
 * the earliest time at which the relay can begin it. */
nanos link_commit(struct link *link, uint8_t address, uint8_t *into, nanos working, void *tag);
void link_flush(struct link *link);

/* True while a further batch is needed to keep the relay busy. More would only make requests
 * wait. */
bool link_has_room(const struct link *link);
bool link_is_idle(const struct link *link);

/* `--trace` writes every request to a relay, one a line. A comment line with the label comes first
 * whenever the connection differs from that of the line before. */
struct link_tracer {
    struct link_context *shared;
    char label[160];
};

void trace_line(const struct link_tracer *tracer, const char *line);
void trace_request(const struct link_tracer *tracer, const struct lwdaq_request *request);
