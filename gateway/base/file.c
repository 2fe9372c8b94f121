#include "gateway/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define DRAFT_MARK ".lwgate-draft-"

enum { MAX_LINE_FILE = 4096, WAIT_FOR_WRITER_MS = 1000, WAIT_FOR_BYTES_MS = 15000 };

/* A pipe may have no writer, or one that says nothing, so the wait for its bytes has a limit. */
static ssize_t read_some(int fd, char *bytes, size_t size, bool awaits_writer)
{
    ssize_t count = read(fd, bytes, size);
    bool no_writer = count == 0 && awaits_writer;
    if (!no_writer && (count >= 0 || errno != EAGAIN))
        return count;
    if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1,
             no_writer ? WAIT_FOR_WRITER_MS : WAIT_FOR_BYTES_MS) == 0) {
        errno = ENODATA;
        return -1;
    }
    return read_some(fd, bytes, size, false);
}

char *file_read(const char *path, size_t limit, size_t *length)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return NULL;
    struct stat status;
    bool is_pipe = fstat(fd, &status) == 0 && S_ISFIFO(status.st_mode);
    char *bytes = NULL;
    size_t used = 0, size = 0;
    ssize_t count = 1;
    while (count > 0 && used <= limit) {
        if (used == size) {
            size = MIN(MAX(size * 2, 4096), limit + 1);
            bytes = xrealloc(bytes, size + 1, 1);
        }
        count = read_some(fd, bytes + used, size - used, is_pipe && !used);
        used += (size_t)MAX(count, 0);
    }
    int error = count < 0 ? errno : used > limit ? EFBIG : 0;
    close(fd);
    if (error) {
        free(bytes);
        errno = error;
        return NULL;
    }
    bytes[used] = '\0';
    *length = used;
    return bytes;
}

const char *file_error(int error)
{
    if (error == ENODATA)
        return "it is a pipe or a device, and nothing comes from it";
    return error == ENXIO || error == EPIPE ? "it is a pipe or a socket that no program reads"
                                            : strerror(error);
}

/* A surrogate pair comes out as two characters that are not UTF-8. */
static char *utf16_to_utf8(const uint8_t *bytes, size_t length, uint16_t (*get)(const uint8_t *))
{
    uint8_t *text = xcalloc(length / 2 + 1, 3), *end = text;
    for (size_t i = 0; i + 1 < length; i += 2) {
        uint16_t code = get(bytes + i) ? get(bytes + i) : '?';
        if (code >= 0x800)
            *end++ = (uint8_t)(0xE0 | code >> 12);
        if (code >= 0x80)
            *end++ = (uint8_t)(code >= 0x800 ? 0x80 | (code >> 6 & 0x3F) : 0xC0 | code >> 6);
        *end++ = (uint8_t)(code >= 0x80 ? 0x80 | (code & 0x3F) : code);
    }
    return (char *)text;
}

char *file_decode(const char *bytes, size_t length)
{
    const uint8_t *wide = (const uint8_t *)bytes;
    uint16_t mark = length >= 2 ? get_be16(wide) : 0;
    if (mark == 0xFEFF || mark == 0xFFFE)
        return utf16_to_utf8(wide + 2, length - 2, mark == 0xFEFF ? get_be16 : get_le16);
    char *text = xcalloc(length + 1, 1), *end = text;
    for (size_t i = text_byte_order_mark(bytes, length); i < length; i++)
        *end++ = (char)(bytes[i] ? bytes[i] : '?');
    return text;
}

char *file_read_line(const char *path)
{
    size_t length;
    char *bytes = file_read(path, MAX_LINE_FILE, &length);
    if (!bytes)
        return NULL;
    char *line = file_decode(bytes, length);
    free(bytes);
    line[strcspn(line, "\r\n")] = '\0';
    return line;
}

bool folder_make(const char *path)
{
    struct stat status;
    char *above = xstrdup(path);
    for (char *slash = above; *slash && (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        mkdir(above, 0777);
    }
    free(above);
    if (mkdir(path, 0777) == 0)
        return true;
    if (errno != EEXIST)
        return false;
    errno = ENOTDIR;
    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

static bool write_all(int fd, const char *bytes, size_t length)
{
    while (length) {
        ssize_t written = write(fd, bytes, length);
        if (written < 0)
            return false;
        bytes += written;
        length -= (size_t)written;
    }
    return true;
}

bool file_write(const char *path, const void *bytes, size_t length)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    if (fd < 0)
        return false;
    bool written = write_all(fd, bytes, length);
    return close(fd) == 0 && written;
}

void file_sync_folder(char *path)
{
    int fd = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0) {
        fsync(fd);
        close(fd);
    }
}

/* Only root may give a file away, but a member may keep its group. */
static bool take_permissions(int fd, const char *path)
{
    struct stat old;
    if (stat(path, &old) != 0)
        return fchmod(fd, 0644) == 0;
    if (fchown(fd, old.st_uid, old.st_gid) != 0 && fchown(fd, (uid_t)-1, old.st_gid) != 0)
        old.st_mode &= ~(mode_t)S_IRWXG | (old.st_mode & S_IRWXO) << 3; /* ours is another group */
    return fchmod(fd, old.st_mode & 0777) == 0;
}

bool file_is_draft(const char *name)
{
    return strstr(name, DRAFT_MARK);
}

bool file_replace(const char *path, const void *bytes, size_t length)
{
    char draft[PATH_MAX];
    if ((size_t)snprintf(draft, sizeof draft, "%s" DRAFT_MARK "XXXXXX", path) >= sizeof draft) {
        errno = ENAMETOOLONG;
        return false;
    }
    int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return false;
    bool done = take_permissions(fd, path) && write_all(fd, bytes, length) && fsync(fd) == 0 &&
                rename(draft, path) == 0;
    int error = errno;
    close(fd);
    if (done)
        file_sync_folder(draft);
    else
        unlink(draft);
    errno = error;
    return done;
}

static size_t whole_lines(const char *text, size_t length)
{
    const char *last = length ? memrchr(text, '\n', length) : NULL;
    return last ? (size_t)(last + 1 - text) : 0;
}

/* Does nothing to a pipe or a device, which cannot seek. */
static bool cut_from_end(int fd, size_t length)
{
    off_t size = lseek(fd, 0, SEEK_END);
    return size < (off_t)length || ftruncate(fd, size - (off_t)length) == 0;
}

/* Removes an unfinished last line, since a number that was cut short reads as another number. If it
 * is longer than any line that we write, it is kept and given a newline. */
static bool remove_torn_line(int fd, char *torn)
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
        fd >= 0 && remove_torn_line(fd, append->torn) ? write_lines(fd, append, is_pipe) : errno;
    if (!append->error && append->durable && fdatasync(fd) != 0 && errno != EINVAL)
        append->error = errno;
    if (fd >= 0)
        close(fd);
}
