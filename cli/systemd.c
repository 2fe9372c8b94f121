#include "cli/systemd.h"

#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "gateway/base/alloc.h"

struct watchdog {
    struct timer *timer;
    nanos interval;
};

void supervisor_tell(const char *state)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || !*path || strlen(path) >= sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, strlen(path));
    if (path[0] == '@')
        address.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return;
    sendto(fd, state, strlen(state), 0, (struct sockaddr *)&address,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path)));
    close(fd);
}

static void feed(void *context)
{
    struct watchdog *watchdog = context;
    supervisor_tell("WATCHDOG=1");
    timer_after(watchdog->timer, watchdog->interval);
}

struct watchdog *watchdog_start(struct loop *loop)
{
    const char *text = getenv("WATCHDOG_USEC");
    long long microseconds = text ? strtoll(text, NULL, 10) : 0;
    if (microseconds <= 0 || microseconds > NEVER / MICROSECOND / 2)
        return NULL;
    struct watchdog *watchdog = NEW(struct watchdog);
    *watchdog = (struct watchdog){timer_new(loop, feed, watchdog), microseconds * MICROSECOND / 3};
    feed(watchdog);
    return watchdog;
}

void watchdog_stop(struct watchdog *watchdog)
{
    if (watchdog)
        timer_free(watchdog->timer);
    free(watchdog);
}
