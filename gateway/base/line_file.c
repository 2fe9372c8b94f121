#include "gateway/base/line_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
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

/* A pipe takes up to PIPE_BUF bytes whole or not at all, so its reader never gets part of a line.
 */
static size_t next_piece(const char *lines, size_t length, bool is_pipe)
{
    size_t whole = is_pipe ? whole_lines(lines, MIN(length, PIPE_BUF)) : 0;
    return whole ? whole : length;
}

static int write_lines(int fd, struct line_append *append, bool is_pipe)
{
    size_t written = 0;
    ssize_t count = 1;
    while (written < append->length && count > 0) {
        const char *rest = append->lines + written;
        count = write(fd, rest, next_piece(rest, append->length - written, is_pipe));
        written += (size_t)MAX(count, 0);
    }
    int error = written == append->length ? 0 : count < 0 ? errno : EIO;
    append->written = whole_lines(append->lines, written);
    if (written > append->written)
        cut_from_end(fd, written - append->written);
    return error;
}

void line_file_append(const char *path, struct line_append *append)
{
    /* If we opened a pipe for reading too, its lines would vanish when no one else reads it. */
    struct stat status;
    bool is_pipe = stat(path, &status) == 0 && S_ISFIFO(status.st_mode);
    int flags = (is_pipe ? O_WRONLY : O_RDWR) | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY;
    int fd = open(path, flags | O_CLOEXEC, 0644);
    append->error =
        fd >= 0 && mend_end(fd, append->torn) ? write_lines(fd, append, is_pipe) : errno;
    if (!append->error && append->durable && fdatasync(fd) != 0 && errno != EINVAL)
        append->error = errno;
    if (fd >= 0)
        close(fd);
}
