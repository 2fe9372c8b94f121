#include "gateway/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

char *file_read(const char *path, size_t limit, size_t *length)
{
    FILE *file = fopen(path, "rbe");
    if (!file)
        return NULL;
    char *bytes = NULL;
    size_t used = 0, size = 0;
    while (used == size && size <= limit) {
        size = MIN(MAX(size * 2, 4096), limit + 1);
        bytes = xrealloc(bytes, size + 1, 1);
        used += fread(bytes + used, 1, size - used, file);
    }
    int error = ferror(file) ? errno : used > limit ? EFBIG : 0;
    fclose(file);
    if (error) {
        free(bytes);
        errno = error;
        return NULL;
    }
    bytes[used] = '\0';
    *length = used;
    return bytes;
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

static void sync_folder_of(char *path)
{
    int fd = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0) {
        fsync(fd);
        close(fd);
    }
}

bool file_replace(const char *path, const void *bytes, size_t length)
{
    char draft[PATH_MAX];
    if ((size_t)snprintf(draft, sizeof draft, "%s.XXXXXX", path) >= sizeof draft) {
        errno = ENAMETOOLONG;
        return false;
    }
    int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return false;
    bool done = fchmod(fd, 0644) == 0 && write_all(fd, bytes, length) && fsync(fd) == 0 &&
                rename(draft, path) == 0;
    int error = errno;
    close(fd);
    if (done)
        sync_folder_of(draft);
    else
        unlink(draft);
    errno = error;
    return done;
}
