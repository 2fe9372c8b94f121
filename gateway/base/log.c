#include "gateway/base/log.h"

#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

#define MAX_FILE_WAIT (250 * MILLISECOND)

enum {
    EVENTS_KEPT = 128,
    LINE_SIZE = sizeof((struct log_event *)0)->text + 32,
    BUFFER_BYTES = 100000, /* the kernel doubles it, which makes room for 150 to 250 lines */
};

static struct log_event events[EVENTS_KEPT];
static uint64_t written, dropped;
static enum log_level threshold;

/* To the thread that writes to a file, a line in each packet. It answers each with whether it was
 * written. The socket's buffer bounds the lines that wait. */
static struct {
    int loop_end, thread_end;
    bool started;
    unsigned unanswered;
} writer;

static void *write_lines(void *context)
{
    char line[LINE_SIZE];
    for (ssize_t length; (length = recv(writer.thread_end, line, sizeof line, 0)) > 0;) {
        bool whole = write(STDERR_FILENO, line, (size_t)length) == length;
        send(writer.thread_end, &whole, sizeof whole, MSG_NOSIGNAL);
    }
    return NULL;
}

void log_start_writer(void)
{
    struct stat status;
    int ends[2];
    if (fstat(STDERR_FILENO, &status) != 0 || !S_ISREG(status.st_mode) ||
        socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
        return;
    setsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &(int){BUFFER_BYTES}, sizeof(int));
    writer.loop_end = ends[0];
    writer.thread_end = ends[1];
    writer.started = thread_start(write_lines, NULL) == 0;
}

static void take_answers(void)
{
    bool whole;
    while (writer.unanswered && recv(writer.loop_end, &whole, sizeof whole, MSG_DONTWAIT) > 0) {
        writer.unanswered--;
        dropped += !whole;
    }
}

void log_await_writer(nanos deadline)
{
    for (nanos left; writer.unanswered && (left = deadline - clock_now()) > 0; take_answers())
        poll(&(struct pollfd){.fd = writer.loop_end, .events = POLLIN}, 1,
             (int)(left / MILLISECOND) + 1);
}

/* It waits for a sound disk, so that a crash loses no line. One that hangs is waited for once. */
static bool pass_to_writer(const char *line)
{
    take_answers();
    if (send(writer.loop_end, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
        return false;
    if (!writer.unanswered++)
        log_await_writer(clock_now() + MAX_FILE_WAIT);
    return true;
}

static bool write_at_once(const char *line)
{
    struct pollfd out = {.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&out, 1, 0) == 1 && write(STDERR_FILENO, line, strlen(line)) >= 0;
}

static void print_event(const struct log_event *event)
{
    static const char *const labels[] = {"", "warning: ", "error: "};
    char line[LINE_SIZE];
    text_format(line, sizeof line, "lwgate: %s%s\n", labels[event->level], event->text);
    if (!(writer.started ? pass_to_writer(line) : write_at_once(line)))
        dropped++;
}

void log_write(enum log_level level, const char *format, ...)
{
    struct log_event *event = &events[written++ % EVENTS_KEPT];
    *event = (struct log_event){.serial = written, .unix_time = clock_unix(), .level = level};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(event->text, sizeof event->text, format, arguments);
    va_end(arguments);
    text_make_printable(event->text);
    if (level >= threshold)
        print_event(event);
}

void log_set_threshold(enum log_level level)
{
    threshold = level;
}

const struct log_event *log_recent(size_t age)
{
    return age < EVENTS_KEPT && age < written ? &events[(written - 1 - age) % EVENTS_KEPT] : NULL;
}

const char *log_level_name(enum log_level level)
{
    static const char *const names[] = {"info", "warning", "error"};
    return names[level];
}

uint64_t log_dropped(void)
{
    take_answers();
    return dropped;
}

#define WARNING_SPACING (600 * SECOND)

bool throttle_allows(struct throttle *throttle, unsigned burst, nanos spacing)
{
    nanos now = clock_now();
    if (throttle->spent_until <= now)
        throttle->left_out = 0;
    if (throttle->spent_until > now + (burst - 1) * spacing) {
        throttle->left_out++;
        return false;
    }
    throttle->spent_until = MAX(throttle->spent_until, now) + spacing;
    return true;
}

void log_warning_throttled(struct throttle *throttle, const char *format, ...)
{
    if (!throttle_allows(throttle, 1, WARNING_SPACING))
        return;
    char text[sizeof((struct log_event *)0)->text];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    log_warning("%s; more are only counted for a while", text);
}

#define SPACING (200 * MILLISECOND)
enum { BURST = 100 };

bool event_log_allows(struct event_log *log)
{
    if (throttle_allows(&log->throttle, BURST, SPACING))
        return true;
    if (log->throttle.left_out == 1)
        log_warning("too many %s to log each; some are only counted", log->events);
    ++*log->left_out;
    return false;
}
