#include "gateway/base/serial.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/major.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <termios.h>
#include <unistd.h>

#include "proto/bytes.h"

const char *const parity_names[] = {"none", "even", "odd", NULL};

static speed_t speed_of(uint32_t baud)
{
    static const struct {
        uint32_t baud;
        speed_t speed;
    } speeds[] = {
        {300, B300},         {600, B600},         {1200, B1200},       {2400, B2400},
        {4800, B4800},       {9600, B9600},       {19200, B19200},     {38400, B38400},
        {57600, B57600},     {115200, B115200},   {230400, B230400},   {460800, B460800},
        {500000, B500000},   {921600, B921600},   {1000000, B1000000}, {2000000, B2000000},
        {3000000, B3000000}, {4000000, B4000000},
    };
    for (size_t i = 0; i < ARRAY_LEN(speeds); i++)
        if (speeds[i].baud == baud)
            return speeds[i].speed;
    return B0;
}

bool serial_has_baud(uint32_t baud)
{
    return speed_of(baud) != B0;
}

nanos serial_character_time(const struct serial_settings *settings)
{
    return SECOND * (settings->stop_bits + (settings->parity == PARITY_NONE ? 9 : 10)) /
           settings->baud;
}

static bool is_pseudo_terminal(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 &&
           major(status.st_rdev) - UNIX98_PTY_SLAVE_MAJOR < UNIX98_PTY_MAJOR_COUNT;
}

static bool configure(int fd, const struct serial_settings *settings)
{
    struct termios mode;
    if (tcgetattr(fd, &mode) < 0)
        return false;
    cfmakeraw(&mode);
    mode.c_iflag = INPCK | IGNPAR | IGNBRK; /* a damaged character is dropped */
    mode.c_cflag = CS8 | CREAD | CLOCAL | (settings->stop_bits == 2 ? CSTOPB : 0);
    /* A pseudo-terminal has no parity, and refuses to be given one. */
    if (settings->parity != PARITY_NONE && !is_pseudo_terminal(fd))
        mode.c_cflag |= PARENB | (settings->parity == PARITY_ODD ? PARODD : 0);
    return cfsetspeed(&mode, speed_of(settings->baud)) == 0 && tcsetattr(fd, TCSANOW, &mode) == 0 &&
           tcflush(fd, TCIFLUSH) == 0;
}

int serial_open(const struct serial_settings *settings)
{
    int fd = open(settings->path, O_RDWR | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0 || (flock(fd, LOCK_EX | LOCK_NB) == 0 && configure(fd, settings)))
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

void serial_close(int fd)
{
    tcflush(fd, TCOFLUSH); /* or close would wait for the output to drain */
    close(fd);
}

const char *serial_explain(int error)
{
    switch (error) {
    case ENOENT:
    case ENODEV:
    case ENXIO:
    case EIO:
        return "the device is not there; plug it in, or correct `serial`";
    case EACCES:
        return "permission denied; add the gateway's user to the device's group, usually dialout";
    case EPERM:
        return "a sandbox forbids the device; allow it in the service's DeviceAllow and "
               "DevicePolicy, or pass it to the container";
    case EWOULDBLOCK:
    case EBUSY:
        return "another program has the device; stop that program";
    case ENOTTY:
    case EISDIR:
        return "this is not a serial device; correct `serial`";
    case EINVAL:
        return "the device refuses these settings; change `baud`, `parity` or `stop_bits`";
    default:
        return strerror(error);
    }
}
