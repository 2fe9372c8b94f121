#include "adapters/trx/lib/transceiver.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "gateway/base/clock.h"
#include "gateway/base/net.h"
#include "gateway/base/text.h"

enum { KEEPALIVE_SECONDS = 10 };

/* Waits for poll's `events`. False and errno on failure, which is ETIMEDOUT at the deadline. */
static bool line_wait(int fd, short events, nanos deadline)
{
    for (nanos left; (left = deadline - clock_now()) > 0;) {
        struct pollfd wanted = {.fd = fd, .events = events};
        int ready = poll(&wanted, 1, (int)(left / MILLISECOND) + 1);
        if (ready > 0 || (ready < 0 && errno != EINTR))
            return ready > 0;
    }
    errno = ETIMEDOUT;
    return false;
}

static int connect_to(const struct addrinfo *to, nanos deadline)
{
    int fd = socket(to->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), error = 0;
    if (fd < 0)
        return -1;
    socklen_t size = sizeof error;
    if ((connect(fd, to->ai_addr, to->ai_addrlen) < 0 && errno != EINPROGRESS) ||
        !line_wait(fd, POLLOUT, deadline) ||
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0)
        error = errno;
    if (error) {
        close(fd);
        errno = error;
        return -1;
    }
    socket_tune(fd, KEEPALIVE_SECONDS);
    return fd;
}

/* A non-blocking socket connected to HOST:PORT; or -1 and errno. */
static int line_connect(const char *address, nanos deadline)
{
    char host[HOST_SIZE], service[8];
    uint16_t port = 0;
    if (!net_split(address, host, &port) || port == 0) {
        errno = EINVAL;
        return -1;
    }
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *found;
    if (getaddrinfo(host, text_format(service, sizeof service, "%u", port), &hints, &found) != 0) {
        errno = ENXIO;
        return -1;
    }
    int fd = -1;
    for (const struct addrinfo *each = found; each && fd < 0; each = each->ai_next)
        fd = connect_to(each, deadline);
    int error = errno;
    freeaddrinfo(found);
    errno = error;
    return fd;
}

enum { KEPT_BITS = TRX_LB | TRX_RXERR | TRX_TXIE | TRX_RXIE, READS_PER_CALL = 16 };

static void push(struct trx_fifo *fifo, uint16_t word)
{
    if (fifo->count < TRX_FIFO_WORDS)
        fifo->words[(fifo->first + fifo->count++) % TRX_FIFO_WORDS] = word;
}

static uint16_t pop(struct trx_fifo *fifo)
{
    uint16_t word = fifo->words[fifo->first];
    fifo->first = (fifo->first + 1) % TRX_FIFO_WORDS;
    fifo->count--;
    return word;
}

static void decode(struct transceiver *module, const uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        uint16_t word;
        enum trx_event event = trx_receive(&module->receiver, bytes[i], &word);
        if (event == TRX_WORD)
            push(&module->received, word);
        if (event == TRX_FRAME_END || event == TRX_FRAME_ERROR) {
            module->frame_received = true;
            module->error = event == TRX_FRAME_ERROR;
        }
    }
}

static void lose_carrier(struct transceiver *module)
{
    close(module->fd);
    module->fd = -1;
    if (!(module->control & TRX_LB))
        decode(module, &(uint8_t){TRX_GAP}, 1); /* a frame that was cut short is an error */
}

static void receive(struct transceiver *module)
{
    for (int i = 0; i < READS_PER_CALL && module->fd >= 0; i++) {
        uint8_t bytes[4096];
        ssize_t got = recv(module->fd, bytes, sizeof bytes, 0);
        if (got < 0 && (errno == EAGAIN || errno == EINTR))
            return;
        if (got <= 0)
            lose_carrier(module);
        else if (!(module->control & TRX_LB))
            decode(module, bytes, (size_t)got);
    }
}

/* Returns whether the line has taken everything. Without a carrier, words are sent to no one. */
static bool flush(struct transceiver *module)
{
    size_t length = module->output_length;
    ssize_t sent = length && module->fd >= 0
                       ? send(module->fd, module->output, length, MSG_NOSIGNAL)
                       : (ssize_t)length;
    if (sent < 0 && (errno == EAGAIN || errno == EINTR))
        return false;
    if (sent < 0)
        lose_carrier(module);
    module->output_length = sent < 0 ? 0 : length - (size_t)sent;
    memmove(module->output, module->output + length - module->output_length, module->output_length);
    return module->output_length == 0;
}

/* A frame leaves the FIFO whole, as soon as the line has taken the one before. */
static void transmit(struct transceiver *module)
{
    bool loopback = module->control & TRX_LB;
    if ((!flush(module) && !loopback) || !module->sending)
        return;
    uint8_t looped[TRX_FRAME_BYTES], *bytes = loopback ? looped : module->output;
    struct trx_sender sender = {0};
    size_t length = 0;
    while (module->to_send.count)
        length += trx_send_word(&sender, pop(&module->to_send), module->control & TRX_RXERR,
                                bytes + length);
    length += trx_send_end(&sender, bytes + length);
    module->sending = false;
    module->frame_sent = true;
    if (loopback) {
        decode(module, bytes, length);
    } else {
        module->output_length = length;
        flush(module);
    }
}

/* Catches up with the line. Leaves errno alone, as a register access would. */
static void poll_line(struct transceiver *module)
{
    int error = errno;
    receive(module);
    transmit(module);
    errno = error;
}

void transceiver_control(struct transceiver *module, int bits)
{
    poll_line(module);
    if (bits & TRX_MR) {
        bits = TRX_TXFC | TRX_RXFC;
        module->frame_sent = module->frame_received = false;
    }
    int cleared = module->control & ~bits;
    module->frame_sent &= !(cleared & TRX_TXIE);
    module->frame_received &= !(cleared & TRX_RXIE);
    if ((module->control ^ bits) & TRX_LB)
        module->receiver = (struct trx_receiver){0};
    if (bits & TRX_TXFC)
        module->to_send.count = 0;
    if (bits & TRX_RXFC)
        module->received.count = 0;
    module->control = bits & KEPT_BITS;
    module->error = false;
    module->sending = (module->sending || (bits & TRX_TXB)) && module->to_send.count;
    poll_line(module);
}

int transceiver_status(struct transceiver *module)
{
    poll_line(module);
    int bits = module->control & ~TRX_RXERR;
    bits |= module->fd >= 0 || (bits & TRX_LB) ? TRX_CARRIER : 0;
    bits |= module->frame_sent && (bits & TRX_TXIE) ? TRX_TXI : 0;
    bits |= module->frame_received && (bits & TRX_RXIE) ? TRX_RXI : 0;
    bits |= module->error ? TRX_RXERR : 0;
    bits |= module->to_send.count == TRX_FIFO_WORDS ? TRX_TXFF : 0;
    bits |= module->received.count == TRX_FIFO_WORDS ? TRX_RXFF : 0;
    bits |= module->to_send.count == 0 ? TRX_TXFE : 0;
    bits |= module->received.count == 0 ? TRX_RXFE : 0;
    bits |= module->sending || module->output_length ? TRX_TXB : 0;
    bits |= module->receiver.phase != TRX_IDLE ? TRX_RXB : 0;
    return bits;
}

void transceiver_queue(struct transceiver *module, unsigned short word)
{
    push(&module->to_send, word);
    module->frame_sent = false;
}

void transceiver_send(struct transceiver *module)
{
    module->sending = module->to_send.count > 0;
    poll_line(module);
}

int transceiver_take(struct transceiver *module, int *word)
{
    poll_line(module);
    bool waiting = module->received.count > 0;
    if (waiting)
        module->last_read = pop(&module->received);
    module->frame_received = false;
    *word = module->last_read;
    return waiting;
}

int transceiver_take_all(struct transceiver *module, unsigned short *words)
{
    poll_line(module);
    int count = 0;
    while (module->received.count)
        words[count++] = module->last_read = pop(&module->received);
    module->frame_received = false;
    return count;
}

/* Our first frame synchronises the far end's receiver, and its answer synchronises ours. */
bool transceiver_open(struct transceiver *module, const char *address, nanos deadline)
{
    *module = (struct transceiver){.fd = line_connect(address, deadline)};
    if (module->fd < 0)
        return false;
    transceiver_queue(module, TRX_TRAIN);
    transceiver_send(module);
    while (!module->receiver.trained || module->receiver.phase != TRX_IDLE) {
        if (module->fd < 0)
            errno = ECONNRESET;
        if (module->fd < 0 || !line_wait(module->fd, POLLIN, deadline))
            return false;
        poll_line(module);
    }
    transceiver_control(module, TRX_MR);
    return true;
}

void transceiver_close(struct transceiver *module)
{
    poll_line(module); /* unread input would make close reset the connection */
    if (module->fd >= 0)
        close(module->fd);
}
