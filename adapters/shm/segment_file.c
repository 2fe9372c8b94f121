/* With a 32-bit time_t, stat fails from 2038 on. */
#ifndef _TIME_BITS
#define _TIME_BITS 64
#endif

#include "adapters/shm/segment_file.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/text.h"

static const struct mapped_file no_file = {.fd = -1};

void segment_file_init(struct segment_file *file, const char *name, const char *suffix,
                       uint32_t mode, struct shm_group group)
{
    *file = (struct segment_file){
        .mode = mode, .group = group, .current = no_file, .unpublished = no_file};
    daqnet_segment_path(name, suffix, file->path);
    text_format(file->unpublished_path, sizeof file->unpublished_path, "%s" UNPUBLISHED_SUFFIX,
                file->path);
    file->name = strrchr(file->path, '/');
}

void mapped_file_close(struct mapped_file *file)
{
    daqnet_unmap(file->base, file->size);
    if (file->fd >= 0)
        close(file->fd);
    *file = no_file;
}

static bool is_at(int fd, const char *path)
{
    struct stat ours, named;
    return fd >= 0 && fstat(fd, &ours) == 0 && lstat(path, &named) == 0 &&
           ours.st_dev == named.st_dev && ours.st_ino == named.st_ino;
}

static bool fail(struct segment_file *file, const char *action, const char *remedy)
{
    text_format(file->cause, sizeof file->cause, "cannot %s the segment %s: %s; %s", action,
                file->name, strerror(errno), remedy);
    return false;
}

/* Opens what has the name, or else an empty file that holds it until the first segment is ready. */
static int open_name(const char *path)
{
    int fd = daqnet_segment_open(path, O_RDWR);
    if (fd < 0 && errno == ENOENT)
        fd = daqnet_segment_open(path, O_RDWR | O_CREAT);
    if (fd < 0 && errno == EACCES)
        fd = daqnet_segment_open(path, O_RDONLY); /* a `mode` may forbid even its owner to write */
    return fd;
}

static bool lock_name(struct segment_file *file)
{
    if (is_at(file->current.fd, file->path))
        return true;
    int fd = open_name(file->path);
    if (fd < 0)
        return fail(file, "open",
                    "if no gateway uses it, remove it from /dev/shm, or set another name");
    bool taken = !daqnet_lock(fd, 0) && daqnet_is_locked(fd, 0);
    if (taken || !is_at(fd, file->path)) {
        close(fd);
        text_format(
            file->cause, sizeof file->cause,
            "the segment %s is in use by another gateway; stop that one, or set another name",
            file->name);
        return false;
    }
    /* Our earlier segment, if any, has lost the name; it stays mapped until it is replaced. */
    if (file->current.fd >= 0)
        close(file->current.fd);
    file->current.fd = fd;
    return true;
}

static bool make_unpublished(struct segment_file *file, size_t size)
{
    unlink(file->unpublished_path);
    int fd = file->unpublished.fd =
        daqnet_segment_open(file->unpublished_path, O_RDWR | O_CREAT | O_EXCL);
    if (fd < 0 || !daqnet_lock(fd, 0))
        return fail(file, "create", "let the gateway's user write in /dev/shm");
    if (file->group.given && fchown(fd, (uid_t)-1, file->group.id) != 0)
        return fail(file, "set the group of", "make the gateway's user a member of that group");
    if (fchmod(fd, file->mode) != 0)
        return fail(file, "set the mode of", "check how /dev/shm is mounted");
    errno = posix_fallocate(fd, 0, (off_t)size);
    if (errno) {
        char remedy[64];
        return fail(file, "reserve memory for",
                    text_format(remedy, sizeof remedy, "free %zu kB in /dev/shm", size / 1024 + 1));
    }
    file->unpublished.size = size;
    file->unpublished.base = daqnet_map(fd, size, true);
    return file->unpublished.base || fail(file, "map", "give the gateway more memory");
}

static void drop_unpublished(struct segment_file *file)
{
    if (is_at(file->unpublished.fd, file->unpublished_path))
        unlink(file->unpublished_path);
    mapped_file_close(&file->unpublished);
}

void *segment_file_create(struct segment_file *file, size_t size)
{
    drop_unpublished(file);
    if (!lock_name(file) || !make_unpublished(file, size))
        drop_unpublished(file);
    return file->unpublished.base;
}

bool segment_file_check_create(struct segment_file *file, size_t size, bool held)
{
    bool possible = (held || lock_name(file)) && make_unpublished(file, size);
    segment_file_close(file);
    return possible;
}

bool segment_file_publish(struct segment_file *file, struct mapped_file *old)
{
    if (rename(file->unpublished_path, file->path) != 0) {
        fail(file, "replace",
             "if no gateway uses it, remove it from /dev/shm, or set another name");
        drop_unpublished(file);
        return false;
    }
    *old = file->current;
    file->current = file->unpublished;
    file->unpublished = no_file;
    return true;
}

const char *segment_file_damage(const struct segment_file *file)
{
    struct stat status;
    if (!is_at(file->current.fd, file->path) || fstat(file->current.fd, &status) != 0)
        return "removed";
    if (status.st_size != (off_t)file->current.size)
        return status.st_size < (off_t)file->current.size ? "truncated" : "resized";
    if ((status.st_mode & 07777) != file->mode ||
        (file->group.given && status.st_gid != file->group.id))
        return "given another mode or group";
    return NULL;
}

void segment_file_close(struct segment_file *file)
{
    drop_unpublished(file);
    if (is_at(file->current.fd, file->path))
        unlink(file->path);
    mapped_file_close(&file->current);
}
