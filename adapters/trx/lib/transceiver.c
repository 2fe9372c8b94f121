/* libtrx: the module's FIFOs and control register, with a socket for its line. */
#include <lwgate/trx.h>

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "adapters/trx/lib/connect.h"
#include "proto/trx.h"

#define OPEN_TIME (3 * SECOND)
enum { KEPT_BITS = TRX_LB | TRX_RXERR | TRX_TXIE | TRX_RXIE, READS_PER_CALL = 16 };

struct fifo {
    uint16_t words[TRX_FIFO_WORDS];
    unsigned first, count;
};

struct trx {
    int fd;      /* -1 once the carrier is lost */
    int control; /* KEPT_BITS as last written, where RXERR means wrong parity */
    struct fifo to_send, received;
    uint16_t last_read;
    bool sending, frame_sent, frame_received, error;
    struct trx_receiver receiver;
    size_t output_length;
    uint8_t output[TRX_FRAME_BYTES];
};

static trx *channels[TRX_CHANNELS];

static void push(struct fifo *fifo, uint16_t word)
{
    if (fifo->count < TRX_FIFO_WORDS)
        fifo->words[(fifo->first + fifo->count++) % TRX_FIFO_WORDS] = word;
}

static uint16_t pop(struct fifo *fifo)
{
    uint16_t word = fifo->words[fifo->first];
    fifo->first = (fifo->first + 1) % TRX_FIFO_WORDS;
    fifo->count--;
    return word;
}

static void hear(trx *channel, const uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        uint16_t word;
        enum trx_event event = trx_receive(&channel->receiver, bytes[i], &word);
        if (event == TRX_WORD)
            push(&channel->received, word);
        if (event == TRX_FRAME_END || event == TRX_FRAME_ERROR) {
            channel->frame_received = true;
            channel->error = event == TRX_FRAME_ERROR;
        }
    }
}

static void lose_carrier(trx *channel)
{
    close(channel->fd);
    channel->fd = -1;
    if (!(channel->control & TRX_LB))
        hear(channel, &(uint8_t){TRX_GAP}, 1); /* a frame that was cut short is an error */
}

static void receive(trx *channel)
{
    for (int i = 0; i < READS_PER_CALL && channel->fd >= 0; i++) {
        uint8_t bytes[4096];
        ssize_t got = recv(channel->fd, bytes, sizeof bytes, 0);
        if (got < 0 && (errno == EAGAIN || errno == EINTR))
            return;
        if (got <= 0)
            lose_carrier(channel);
        else if (!(channel->control & TRX_LB))
            hear(channel, bytes, (size_t)got);
    }
}

/* Returns whether the line has taken everything. Without a carrier, words are sent to no one. */
static bool flush(trx *channel)
{
    size_t length = channel->output_length;
    ssize_t sent = length && channel->fd >= 0
                       ? send(channel->fd, channel->output, length, MSG_NOSIGNAL)
                       : (ssize_t)length;
    if (sent < 0 && (errno == EAGAIN || errno == EINTR))
        return false;
    if (sent < 0)
        lose_carrier(channel);
    channel->output_length = sent < 0 ? 0 : length - (size_t)sent;
    memmove(channel->output, channel->output + length - channel->output_length,
            channel->output_length);
    return channel->output_length == 0;
}

/* A frame leaves the FIFO whole, as soon as the line has taken the one before. */
static void transmit(trx *channel)
{
    bool loopback = channel->control & TRX_LB;
    if ((!flush(channel) && !loopback) || !channel->sending)
        return;
    uint8_t looped[TRX_FRAME_BYTES], *bytes = loopback ? looped : channel->output;
    struct trx_sender sender = {0};
    size_t length = 0;
    while (channel->to_send.count)
        length += trx_send_word(&sender, pop(&channel->to_send), channel->control & TRX_RXERR,
                                bytes + length);
    length += trx_send_end(&sender, bytes + length);
    channel->sending = false;
    channel->frame_sent = true;
    if (loopback) {
        hear(channel, bytes, length);
    } else {
        channel->output_length = length;
        flush(channel);
    }
}

/* Catches up with the line. Leaves errno alone, as a register access would. */
static void run(trx *channel)
{
    int error = errno;
    receive(channel);
    transmit(channel);
    errno = error;
}

void putstat(trx *channel, int bits)
{
    run(channel);
    if (bits & TRX_MR) {
        bits = TRX_TXFC | TRX_RXFC;
        channel->frame_sent = channel->frame_received = false;
    }
    int cleared = channel->control & ~bits;
    channel->frame_sent &= !(cleared & TRX_TXIE);
    channel->frame_received &= !(cleared & TRX_RXIE);
    if ((channel->control ^ bits) & TRX_LB)
        channel->receiver = (struct trx_receiver){0};
    if (bits & TRX_TXFC)
        channel->to_send.count = 0;
    if (bits & TRX_RXFC)
        channel->received.count = 0;
    channel->control = bits & KEPT_BITS;
    channel->error = false;
    channel->sending = (channel->sending || (bits & TRX_TXB)) && channel->to_send.count;
    run(channel);
}

int getstat(trx *channel)
{
    run(channel);
    int bits = channel->control & ~TRX_RXERR;
    bits |= channel->fd >= 0 || (bits & TRX_LB) ? TRX_CARRIER : 0;
    bits |= channel->frame_sent && (bits & TRX_TXIE) ? TRX_TXI : 0;
    bits |= channel->frame_received && (bits & TRX_RXIE) ? TRX_RXI : 0;
    bits |= channel->error ? TRX_RXERR : 0;
    bits |= channel->to_send.count == TRX_FIFO_WORDS ? TRX_TXFF : 0;
    bits |= channel->received.count == TRX_FIFO_WORDS ? TRX_RXFF : 0;
    bits |= channel->to_send.count == 0 ? TRX_TXFE : 0;
    bits |= channel->received.count == 0 ? TRX_RXFE : 0;
    bits |= channel->sending || channel->output_length ? TRX_TXB : 0;
    bits |= channel->receiver.phase != TRX_IDLE ? TRX_RXB : 0;
    return bits;
}

int trx_rdy(trx *channel)
{
    return !(getstat(channel) & (TRX_RXFE | TRX_RXB));
}

void trx_putw(trx *channel, unsigned short word)
{
    push(&channel->to_send, word);
    channel->frame_sent = false;
}

void putd(trx *channel, int n, unsigned short *words)
{
    for (int i = 0; i < n; i++)
        trx_putw(channel, words[i]);
    channel->sending = channel->to_send.count > 0;
    run(channel);
}

int trx_getw(trx *channel, int *word)
{
    run(channel);
    bool waiting = channel->received.count > 0;
    if (waiting)
        channel->last_read = pop(&channel->received);
    channel->frame_received = false;
    *word = channel->last_read;
    return waiting;
}

int getd(trx *channel, unsigned short *words)
{
    run(channel);
    int count = 0;
    while (channel->received.count)
        words[count++] = channel->last_read = pop(&channel->received);
    channel->frame_received = false;
    return count;
}

/* Our word trains the far end, whose answer trains us. */
static bool train(trx *channel, nanos deadline)
{
    putd(channel, 1, &(unsigned short){TRX_TRAIN});
    while (!channel->receiver.trained || channel->receiver.phase != TRX_IDLE) {
        if (channel->fd < 0)
            errno = ECONNRESET;
        if (channel->fd < 0 || !line_wait(channel->fd, POLLIN, deadline))
            return false;
        run(channel);
    }
    putstat(channel, TRX_MR);
    return true;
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
    nanos deadline = clock_now() + OPEN_TIME;
    channel->fd = line_connect(address, deadline);
    if (channel->fd >= 0 && train(channel, deadline))
        return channel;
    int error = errno;
    trx_close(n);
    errno = error;
    return NULL;
}

void trx_close(int n)
{
    if (n < 0 || n >= TRX_CHANNELS || !channels[n])
        return;
    run(channels[n]); /* unread input would make close reset the connection */
    if (channels[n]->fd >= 0)
        close(channels[n]->fd);
    free(channels[n]);
    channels[n] = NULL;
}
