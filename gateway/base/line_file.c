#include "gateway/base/line_file.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

static size_t whole_lines(const char *text, size_t length)
{
    const char *last = length ? memrchr(text, '\n', length) : NULL;
    return last ? (size_t)(last + 1 - text) : 0;
}

/* A pipe or a device has no end to look at. */
static bool cut_from_end(int fd, size_t length)
{
    off_t size = lseek(fd, 0, SEEK_END);
    return size < (off_t)length || ftruncate(fd, size - (off_t)length) == 0;
}

/* A number that was cut short would pass for another. Anything longer than a line is not ours to
 * remove, so that only gets its newline. */
static bool mend_end(int fd, char *torn)
{
    char tail[LINE_FILE_MAX_LINE];
    off_t size = lseek(fd, 0, SEEK_END);
    size_t length = size > 0 ? (size_t)MIN(size, (off_t)sizeof tail) : 0;
    if (!length || pread(fd, tail, length, size - (off_t)length) != (ssize_t)length)
        return true;
    size_t whole = whole_lines(tail, length), rest = length - whole;
    if (rest == sizeof tail)
        return write(fd, "\n", 1) == 1;
    if (rest && !cut_from_end(fd, rest))
        return false;
    memcpy(torn, tail + whole, rest);
    text_make_printable(torn);
    return true;
}

static int write_lines(int fd, struct line_append *append)
{
    size_t written = 0;
    ssize_t count = 0;
    while (written < append->length &&
           (count = write(fd, append->lines + written, append->length - written)) > 0)
        written += (size_t)count;
    int error = written == append->length ? 0 : count < 0 ? errno : EIO;
    append->written = whole_lines(append->lines, written);
    if (written > append->written)
        cut_from_end(fd, written - append->written);
    return error;
}

void line_file_append(const char *path, struct line_append *append)
{
    int fd = open(path, O_RDWR | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0644);
    append->error = fd >= 0 && mend_end(fd, append->torn) ? write_lines(fd, append) : errno;
    if (!append->error && append->durable && fdatasync(fd) != 0 && errno != EINVAL)
        append->error = errno;
    if (fd >= 0)
        close(fd);
}
