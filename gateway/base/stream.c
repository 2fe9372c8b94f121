#include "gateway/base/stream.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "gateway/base/alloc.h"

enum { REQUESTS_PER_TURN = 32, OUTPUT_SIZE = 4096 };

struct stream {
    struct stream_options options;
    struct event *readable, *writable;
    struct event *awaited; /* one of the two, or NULL */
    struct timer *silence, *reply_due;
    void *state;
    nanos received, idle_since;
    bool has_asked, silent, hanging_up;
    size_t input_length, output_length;
    uint8_t input[STREAM_MAX_REQUEST], output[OUTPUT_SIZE];
};

static void await(struct stream *stream, struct event *event)
{
    if (stream->awaited == event)
        return;
    if (stream->awaited)
        event_del(stream->awaited);
    if (event)
        must_watch(event);
    stream->awaited = event;
}

static void record(struct stream *stream, enum stream_result result)
{
    struct stream_counts *counts = stream->options.counts;
    if (result == STREAM_SERVED || result == STREAM_REFUSED) {
        counts->requests++;
        stream->idle_since = stream->received;
        stream->has_asked = true;
    }
    counts->refused += result == STREAM_REFUSED;
    counts->damaged += result == STREAM_DAMAGED || result == STREAM_HANG_UP;
    stream->hanging_up |= result == STREAM_HANG_UP;
}

/* Returns true if it stopped with requests perhaps still waiting. */
static bool serve_input(struct stream *stream)
{
    const struct stream_protocol *protocol = stream->options.protocol;
    size_t done = 0;
    bool more = false;
    for (int served = 0; done < stream->input_length && !stream->hanging_up; served++) {
        more =
            served == REQUESTS_PER_TURN || OUTPUT_SIZE - stream->output_length < STREAM_MAX_REPLY;
        if (more)
            break;
        struct stream_request request = {
            .bytes = stream->input + done,
            .length = stream->input_length - done,
            .silent = stream->silent,
            .state = stream->state,
            .peer = stream->options.peer,
            .reply = stream->output + stream->output_length,
        };
        record(stream, protocol->serve(protocol->context, &request));
        stream->output_length += request.reply_length;
        done += request.used;
        if (!request.used)
            break;
    }
    stream->input_length -= done;
    memmove(stream->input, stream->input + done, stream->input_length);
    return more;
}

static bool may_retry(void)
{
    return errno == EAGAIN || errno == EINTR;
}

static bool send_output(struct stream *stream)
{
    int fd = stream->options.fd;
    ssize_t sent = stream->options.is_socket
                       ? send(fd, stream->output, stream->output_length, MSG_NOSIGNAL)
                       : write(fd, stream->output, stream->output_length);
    if (sent < 0)
        return may_retry();
    stream->output_length -= (size_t)sent;
    memmove(stream->output, stream->output + sent, stream->output_length);
    return true;
}

/* Serves and sends what it can, then chooses what to wait for. May free the stream. */
static void advance(void *context)
{
    struct stream *stream = context;
    const struct stream_protocol *protocol = stream->options.protocol;
    bool more = serve_input(stream);
    nanos due = stream->received + protocol->reply_delay;
    timer_at(stream->silence, NEVER);

    if (stream->output_length && protocol->reply_delay && clock_now() < due) {
        await(stream, NULL);
        timer_at(stream->reply_due, due);
    } else if (stream->output_length && !send_output(stream)) {
        stream->options.ended(stream->options.context, errno);
    } else if (stream->output_length || more) {
        await(stream, stream->writable);
    } else if (stream->hanging_up) {
        stream->options.ended(stream->options.context, EPROTO);
    } else {
        await(stream, stream->readable);
        if (stream->input_length && protocol->frame_gap && !stream->silent)
            timer_after(stream->silence, protocol->frame_gap);
    }
}

/* Also called when `frame_gap` has passed: the line was silent only if nothing can be read now,
 * since a busy loop may come late. */
static void receive(struct stream *stream, bool gap_passed)
{
    ssize_t got = read(stream->options.fd, stream->input + stream->input_length,
                       sizeof stream->input - stream->input_length);
    if (got == 0 || (got < 0 && !may_retry())) {
        stream->options.ended(stream->options.context, got ? errno : EIO);
        return;
    }
    if (got > 0) {
        stream->input_length += (size_t)got;
        stream->received = clock_now();
    }
    stream->silent = got < 0 && gap_passed;
    advance(stream);
}

static void on_silence(void *context)
{
    receive(context, true);
}

static void on_ready(evutil_socket_t fd, short what, void *context)
{
    if (what & EV_READ)
        receive(context, false);
    else
        advance(context);
}

struct stream *stream_new(struct loop *loop, const struct stream_options *options)
{
    struct stream *stream = NEW(struct stream);
    stream->options = *options;
    stream->readable =
        must(event_new(loop->base, options->fd, EV_READ | EV_PERSIST, on_ready, stream));
    stream->writable =
        must(event_new(loop->base, options->fd, EV_WRITE | EV_PERSIST, on_ready, stream));
    stream->silence = timer_new(loop, on_silence, stream);
    stream->reply_due = timer_new(loop, advance, stream);
    if (options->protocol->state_size)
        stream->state = xcalloc(1, options->protocol->state_size);
    stream->idle_since = clock_now();
    await(stream, stream->readable);
    return stream;
}

void stream_free(struct stream *stream)
{
    event_free(stream->readable);
    event_free(stream->writable);
    timer_free(stream->silence);
    timer_free(stream->reply_due);
    free(stream->state);
    free(stream);
}

nanos stream_idle_since(const struct stream *stream)
{
    return stream->idle_since;
}

bool stream_has_asked(const struct stream *stream)
{
    return stream->has_asked;
}
