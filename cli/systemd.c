#include "cli/systemd.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "gateway/base/log.h"

#define RETRY_TIME (50 * MILLISECOND)
#define KEEP_ALIVE "WATCHDOG=1"

/* No message waits twice, so there is room for every kind. */
enum { MAX_WAITING = 8, RETRIES_AT_STOP = 10 };

/* A process has one NOTIFY_SOCKET, and so one of these. */
static struct {
    struct timer *feed, *retry; /* NULL unless started */
    nanos interval;
    const char *waiting[MAX_WAITING]; /* states, the oldest first */
    size_t waiting_count;
    bool keep_alive_waits;
    struct throttle log;
} notifier;

/* Returns 0 or an errno value. */
static int send_message(const char *message)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || !*path)
        return 0;
    if (strlen(path) >= sizeof address.sun_path)
        return ENAMETOOLONG;
    memcpy(address.sun_path, path, strlen(path));
    if (path[0] == '@')
        address.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return errno;
    ssize_t sent = sendto(fd, message, strlen(message), 0, (struct sockaddr *)&address,
                          (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path)));
    int error = sent < 0 ? errno : 0;
    close(fd);
    return error;
}

/* False if the message should be sent again later. */
static bool try_to_send(const char *message)
{
    int error = send_message(message);
    bool temporary = error == EAGAIN || error == ENOBUFS || error == ENOMEM || error == EMFILE ||
                     error == ENFILE;
    if (error)
        log_warning_throttled(&notifier.log, "cannot send %s to systemd: %s; %s", message,
                              strerror(error), temporary ? "trying again" : "check NOTIFY_SOCKET");
    return !temporary;
}

static void send_waiting(void *unused)
{
    while (notifier.waiting_count && try_to_send(notifier.waiting[0]))
        memmove(notifier.waiting, notifier.waiting + 1,
                --notifier.waiting_count * sizeof *notifier.waiting);
    if (!notifier.waiting_count && notifier.keep_alive_waits)
        notifier.keep_alive_waits = !try_to_send(KEEP_ALIVE);
    if (notifier.retry && (notifier.waiting_count || notifier.keep_alive_waits))
        timer_after(notifier.retry, RETRY_TIME);
}

/* A return to a state that still waits cancels those after it. So READY, RELOADING, READY becomes
 * READY, and the last message is always the true state. */
void systemd_notify(const char *state)
{
    size_t i = 0;
    while (i < notifier.waiting_count && i < MAX_WAITING - 1 &&
           strcmp(notifier.waiting[i], state) != 0)
        i++;
    notifier.waiting[i] = state;
    notifier.waiting_count = i + 1;
    send_waiting(NULL);
}

static void feed(void *unused)
{
    notifier.keep_alive_waits = true;
    send_waiting(NULL);
    timer_after(notifier.feed, notifier.interval);
}

void systemd_start(struct loop *loop)
{
    notifier.feed = timer_new(loop, feed, NULL);
    notifier.retry = timer_new(loop, send_waiting, NULL);
    const char *text = getenv("WATCHDOG_USEC");
    long long microseconds = text ? strtoll(text, NULL, 10) : 0;
    if (microseconds > 0 && microseconds <= NEVER / MICROSECOND / 2) {
        notifier.interval = microseconds * MICROSECOND / 3;
        feed(NULL);
    }
    send_waiting(NULL);
}

void systemd_stop(void)
{
    timer_free(notifier.feed);
    timer_free(notifier.retry);
    notifier.feed = notifier.retry = NULL;
    notifier.keep_alive_waits = false;
    for (int i = 0; notifier.waiting_count && i < RETRIES_AT_STOP; i++) {
        poll(NULL, 0, RETRY_TIME / MILLISECOND);
        send_waiting(NULL);
    }
}
