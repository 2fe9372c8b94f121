/* A non-blocking CAN_RAW socket. */
#pragma once

#include "gateway/base/clock.h"
#include "proto/can_message.h"

/* Returns the descriptor, or -1 and errno. */
int raw_socket_open(unsigned interface_index);

enum raw_socket_event {
    RAW_NOTHING,
    RAW_FAILED, /* see errno: ENETDOWN if the link went down, ENODEV if it was deleted */
    RAW_MESSAGE,
    RAW_REMOTE,
    RAW_BUS_OFF,
    RAW_RESTARTED,
    RAW_BUS_ERROR,
};

struct raw_socket_frame {
    struct can_message message;
    nanos age;          /* since the kernel took it from the bus */
    uint32_t overflows; /* frames that this socket has had no room for, so far */
};

enum raw_socket_event raw_socket_read(int fd, struct raw_socket_frame *frame);

/* False and errno on failure. ENOBUFS and EAGAIN mean that the kernel's queue is full. */
bool raw_socket_write(int fd, const struct can_message *message);

/* True while a frame that was written still waits in the kernel's queue. */
bool raw_socket_has_backlog(int fd);
