#include "adapters/can/raw_socket.h"

#include <errno.h>
#include <linux/can.h>
#include <linux/can/error.h>
#include <linux/can/raw.h>
#include <linux/sock_diag.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include "proto/bytes.h"

enum { RECEIVE_BUFFER = 1 << 20 };

static bool set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

/* FD frames are not asked for, so the kernel keeps them away. */
int raw_socket_open(unsigned interface_index)
{
    struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = (int)interface_index};
    int fd = socket(PF_CAN, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, CAN_RAW);
    if (fd < 0)
        return -1;
    if (!set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER))
        set_option(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER);
    /* Ask for the smallest send buffer, since a frame in it cannot be taken back when it grows old.
     */
    if (set_option(fd, SOL_SOCKET, SO_SNDBUF, 0) && set_option(fd, SOL_SOCKET, SO_RXQ_OVFL, 1) &&
        set_option(fd, SOL_SOCKET, SO_TIMESTAMP, 1) &&
        set_option(fd, SOL_CAN_RAW, CAN_RAW_ERR_FILTER, CAN_ERR_MASK) &&
        bind(fd, (struct sockaddr *)&address, sizeof address) == 0)
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

/* Modulo 2^32 seconds, since a 32-bit system's stamp wraps in 2038. */
static nanos age_of(struct timeval stamp)
{
    nanos now = clock_unix();
    int32_t seconds = (int32_t)((uint32_t)(now / SECOND) - (uint32_t)stamp.tv_sec);
    return MAX(seconds * SECOND + now % SECOND - stamp.tv_usec * MICROSECOND, 0);
}

static struct cmsghdr *next_control(struct msghdr *header, struct cmsghdr *control)
{
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wsign-conversion" /* in musl's macro */
    return CMSG_NXTHDR(header, control);
#pragma GCC diagnostic pop
}

static void read_controls(struct msghdr *header, struct raw_socket_frame *frame)
{
    for (struct cmsghdr *control = CMSG_FIRSTHDR(header); control;
         control = next_control(header, control)) {
        struct timeval time;
        if (control->cmsg_type == SO_RXQ_OVFL) {
            memcpy(&frame->overflows, CMSG_DATA(control), sizeof frame->overflows);
        } else if (control->cmsg_type == SO_TIMESTAMP) {
            memcpy(&time, CMSG_DATA(control), sizeof time);
            frame->age = age_of(time);
        }
    }
}

enum raw_socket_event raw_socket_read(int fd, struct raw_socket_frame *frame)
{
    struct can_frame raw = {0};
    struct iovec part = {&raw, sizeof raw};
    struct cmsghdr controls[8];
    struct msghdr header = {.msg_iov = &part,
                            .msg_iovlen = 1,
                            .msg_control = controls,
                            .msg_controllen = sizeof controls};
    *frame = (struct raw_socket_frame){0};
    if (recvmsg(fd, &header, 0) < 0)
        return errno == EAGAIN || errno == EINTR ? RAW_NOTHING : RAW_FAILED;
    read_controls(&header, frame);
    if (raw.can_id & CAN_ERR_FLAG) {
        if (raw.can_id & CAN_ERR_BUSOFF)
            return RAW_BUS_OFF;
        return raw.can_id & CAN_ERR_RESTARTED ? RAW_RESTARTED : RAW_BUS_ERROR;
    }
    if (raw.can_id & CAN_RTR_FLAG)
        return RAW_REMOTE;
    frame->message.extended = raw.can_id & CAN_EFF_FLAG;
    frame->message.id = raw.can_id & (frame->message.extended ? CAN_EFF_MASK : CAN_SFF_MASK);
    frame->message.length = MIN(raw.can_dlc, CAN_MESSAGE_BYTES);
    memcpy(frame->message.data, raw.data, frame->message.length);
    return RAW_MESSAGE;
}

bool raw_socket_write(int fd, const struct can_message *message)
{
    struct can_frame raw = {.can_id = message->id | (message->extended ? CAN_EFF_FLAG : 0),
                            .can_dlc = message->length};
    memcpy(raw.data, message->data, message->length);
    return write(fd, &raw, sizeof raw) == (ssize_t)sizeof raw;
}

bool raw_socket_has_backlog(int fd)
{
    uint32_t memory[SK_MEMINFO_VARS];
    socklen_t size = sizeof memory;
    return getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &size) == 0 &&
           memory[SK_MEMINFO_WMEM_ALLOC] > 0;
}
