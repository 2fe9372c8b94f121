/* libtrx: the nine published calls.
 *
 * On the module, words that trx_putw adds while it is sending join the frame. Our line is too quick
 * for that, so with LWGATE_TRX_PUTW=send words are gathered until the program pauses, or looks for
 * a reply. A timer sends them if it makes no further call. */
#include <errno.h>
#include <lwgate/trx.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "adapters/trx/lib/transceiver.h"
#include "gateway/base/clock.h"

/* A timer that calls a function on a thread of its own, whatever the program is doing. */

struct flush_timer {
    int fd;
    pthread_t thread;
    atomic_bool stopping;
    void (*expired)(void *context);
    void *context;
};

static void *run_timer(void *context)
{
    struct flush_timer *timer = context;
    for (uint64_t expiries; !timer->stopping;)
        if (read(timer->fd, &expiries, sizeof expiries) > 0 && !timer->stopping)
            timer->expired(timer->context);
    return NULL;
}

/* The program's signals must not land on our thread. Returns an errno value. */
static int start_thread(struct flush_timer *timer)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&timer->thread, NULL, run_timer, timer);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

/* NULL and errno on failure. */
static struct flush_timer *flush_timer_new(void (*expired)(void *), void *context)
{
    struct flush_timer *timer = calloc(1, sizeof *timer);
    if (!timer)
        return NULL;
    timer->expired = expired;
    timer->context = context;
    timer->fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    int error = timer->fd < 0 ? errno : start_thread(timer);
    if (!error)
        return timer;
    if (timer->fd >= 0)
        close(timer->fd);
    free(timer);
    errno = error;
    return NULL;
}

/* Replaces any earlier setting. `delay` is above 0 and under a second. */
static void flush_timer_set(struct flush_timer *timer, nanos delay)
{
    timerfd_settime(timer->fd, 0, &(struct itimerspec){.it_value.tv_nsec = (long)delay}, NULL);
}

/* Waits for a call that is under way. */
static void flush_timer_free(struct flush_timer *timer)
{
    if (!timer)
        return;
    timer->stopping = true;
    flush_timer_set(timer, 1);
    pthread_join(timer->thread, NULL);
    close(timer->fd);
    free(timer);
}

/* The calls. */

#define OPEN_TIME (3 * SECOND)
#define GATHERING_TIME (5 * MILLISECOND)

struct trx {
    struct transceiver module;
    struct flush_timer *timer; /* NULL if trx_putw only queues */
    pthread_mutex_t lock;      /* against the timer's thread */
    bool gathering;
};

static trx *channels[TRX_CHANNELS];

static void lock(trx *channel)
{
    pthread_mutex_lock(&channel->lock);
}

/* Returns `result`. */
static int unlock(trx *channel, int result)
{
    pthread_mutex_unlock(&channel->lock);
    return result;
}

static void send_gathered(trx *channel)
{
    if (channel->gathering)
        transceiver_send(&channel->module);
    channel->gathering = false;
}

static void on_pause(void *context)
{
    lock(context);
    send_gathered(context);
    unlock(context, 0);
}

void trx_putw(trx *channel, unsigned short word)
{
    lock(channel);
    transceiver_queue(&channel->module, word);
    channel->gathering = channel->timer != NULL;
    if (channel->gathering)
        flush_timer_set(channel->timer, GATHERING_TIME);
    unlock(channel, 0);
}

void putd(trx *channel, int n, unsigned short *words)
{
    lock(channel);
    for (int i = 0; i < n; i++)
        transceiver_queue(&channel->module, words[i]);
    transceiver_send(&channel->module);
    channel->gathering = false;
    unlock(channel, 0);
}

int trx_getw(trx *channel, int *word)
{
    lock(channel);
    send_gathered(channel);
    return unlock(channel, transceiver_take(&channel->module, word));
}

int getd(trx *channel, unsigned short *words)
{
    lock(channel);
    send_gathered(channel);
    return unlock(channel, transceiver_take_all(&channel->module, words));
}

int trx_rdy(trx *channel)
{
    lock(channel);
    send_gathered(channel);
    return unlock(channel, !(transceiver_status(&channel->module) & (TRX_RXFE | TRX_RXB)));
}

/* Goes on gathering, since a program may look for a full FIFO before each word. */
int getstat(trx *channel)
{
    lock(channel);
    int bits = transceiver_status(&channel->module);
    return unlock(channel, bits | (channel->gathering ? TRX_TXB : 0));
}

void putstat(trx *channel, int bits)
{
    lock(channel);
    send_gathered(channel);
    transceiver_control(&channel->module, bits);
    unlock(channel, 0);
}

static bool choose_putw(trx *channel)
{
    const char *choice = getenv("LWGATE_TRX_PUTW");
    if (!choice || !*choice || strcmp(choice, "queue") == 0)
        return true;
    errno = EINVAL;
    return strcmp(choice, "send") == 0 && (channel->timer = flush_timer_new(on_pause, channel));
}

trx *trx_open(int n)
{
    char variable[32];
    snprintf(variable, sizeof variable, "LWGATE_TRX%d", n);
    const char *address = n >= 0 && n < TRX_CHANNELS ? getenv(variable) : NULL;
    if (!address || channels[n]) {
        errno = address ? EBUSY : ENODEV;
        return NULL;
    }
    trx *channel = channels[n] = calloc(1, sizeof *channel);
    if (!channel)
        return NULL;
    pthread_mutex_init(&channel->lock, NULL);
    if (transceiver_open(&channel->module, address, clock_now() + OPEN_TIME) &&
        choose_putw(channel))
        return channel;
    int error = errno;
    trx_close(n);
    errno = error;
    return NULL;
}

void trx_close(int n)
{
    trx *channel = n >= 0 && n < TRX_CHANNELS ? channels[n] : NULL;
    if (!channel)
        return;
    flush_timer_free(channel->timer);
    send_gathered(channel);
    transceiver_close(&channel->module);
    pthread_mutex_destroy(&channel->lock);
    free(channel);
    channels[n] = NULL;
}
