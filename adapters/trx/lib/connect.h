/* The TCP connection under a libtrx channel. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"

/* A non-blocking socket connected to HOST:PORT; or -1 and errno. */
int line_connect(const char *address, nanos deadline);

/* Waits for poll's `events`. False and errno on failure, which is ETIMEDOUT at the deadline. */
bool line_wait(int fd, short events, nanos deadline);
