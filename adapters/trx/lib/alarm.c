#include "adapters/trx/lib/alarm.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/timerfd.h>
#include <unistd.h>

struct alarm {
    int timer;
    pthread_t thread;
    atomic_bool ending;
    void (*ring)(void *context);
    void *context;
};

static void *keep_watch(void *context)
{
    struct alarm *alarm = context;
    for (uint64_t expiries; !alarm->ending;)
        if (read(alarm->timer, &expiries, sizeof expiries) > 0 && !alarm->ending)
            alarm->ring(alarm->context);
    return NULL;
}

/* The program's signals must not land on our thread. Returns an errno value. */
static int start_thread(struct alarm *alarm)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&alarm->thread, NULL, keep_watch, alarm);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct alarm *alarm_new(void (*ring)(void *), void *context)
{
    struct alarm *alarm = calloc(1, sizeof *alarm);
    if (!alarm)
        return NULL;
    alarm->ring = ring;
    alarm->context = context;
    alarm->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    int error = alarm->timer < 0 ? errno : start_thread(alarm);
    if (!error)
        return alarm;
    if (alarm->timer >= 0)
        close(alarm->timer);
    free(alarm);
    errno = error;
    return NULL;
}

void alarm_free(struct alarm *alarm)
{
    if (!alarm)
        return;
    alarm->ending = true;
    alarm_set(alarm, 1);
    pthread_join(alarm->thread, NULL);
    close(alarm->timer);
    free(alarm);
}

void alarm_set(struct alarm *alarm, nanos delay)
{
    timerfd_settime(alarm->timer, 0, &(struct itimerspec){.it_value.tv_nsec = (long)delay}, NULL);
}
