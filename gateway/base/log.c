#include "gateway/base/log.h"

#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { EVENTS_KEPT = 128 };

static struct log_event events[EVENTS_KEPT];
static uint64_t written, dropped;
static enum log_level threshold;

static void print_event(const struct log_event *event)
{
    static const char *const labels[] = {"", "warning: ", "error: "};
    char line[sizeof event->text + 32];
    text_format(line, sizeof line, "lwgate: %s%s\n", labels[event->level], event->text);
    struct pollfd out = {.fd = STDERR_FILENO, .events = POLLOUT};
    if (poll(&out, 1, 0) != 1 || write(STDERR_FILENO, line, strlen(line)) < 0)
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
    return dropped;
}

#define SELDOM (600 * SECOND)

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

void warn_seldom(struct throttle *throttle, const char *format, ...)
{
    if (!throttle_allows(throttle, 1, SELDOM))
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
