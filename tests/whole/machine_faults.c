/* A library for LD_PRELOAD that gives a program a wrong wall clock and bad disks. The variable
 * MACHINE_FAULTS names a control file, which machine_faults.py changes while the program runs.
 *
 * It sees only the calls below, so not the reads and writes inside stdio, and it does not move
 * the deadlines of waits on the wall clock. */
#undef _FILE_OFFSET_BITS /* The calls with and without "64" are each defined by name. */
#undef _FORTIFY_SOURCE

#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

enum { MAX_DISKS = 16, NS_PER_SECOND = 1000000000, NS_PER_US = 1000, HANG_POLL_US = 5000 };
enum fault { FAULT_NONE, FAULT_FULL, FAULT_HANGS, FAULT_SYNC_HANGS, FAULT_READ_ERRORS };
enum call { CALL_LOOKUP, CALL_READ, CALL_WRITE, CALL_SYNC };

/* The layout of the control file. A disk is all the paths that begin with its prefix. */
struct disk {
    _Atomic uint32_t fault;
    _Atomic uint32_t hits; /* calls that failed or hung */
    char prefix[504];
};

struct control {
    _Atomic int64_t clock_offset_ns;
    struct disk disks[MAX_DISKS];
};

static struct control *control;

/* The function that ours hides, which is the sanitizer's if there is one. */
#define NEXT(name)                          \
    ({                                      \
        static void *_Atomic next;          \
        if (!next)                          \
            next = dlsym(RTLD_NEXT, #name); \
        (__typeof__(&(name)))next;          \
    })

__attribute__((constructor)) static void map_control_file(void)
{
    const char *path = getenv("MACHINE_FAULTS");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    void *mapped = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (mapped == MAP_FAILED) {
        perror("the file that MACHINE_FAULTS names");
        _exit(EXIT_FAILURE);
    }
    close(fd);
    control = mapped;
}

/* The C library's own names for parameters are reserved, and a macro here takes whole lists.
 * NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses) */

int clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = NEXT(clock_gettime)(clock, now);
    if (result == 0 && control && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
        int64_t ns = (int64_t)now->tv_sec * NS_PER_SECOND + now->tv_nsec + control->clock_offset_ns;
        *now = (struct timespec){ns / NS_PER_SECOND, ns % NS_PER_SECOND};
    }
    return result;
}

int gettimeofday(struct timeval *now, void *zone)
{
    struct timespec exact;
    int result = clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / NS_PER_US};
    return result;
}

time_t time(time_t *copy)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    if (copy)
        *copy = now.tv_sec;
    return now.tv_sec;
}

/* Waits while the call hangs. Returns true, with errno set, if it is to fail. */
static bool disk_fails(struct disk *disk, enum call call)
{
    uint32_t fault = disk->fault;
    if (fault == FAULT_HANGS || (fault == FAULT_SYNC_HANGS && call == CALL_SYNC)) {
        disk->hits++;
        while (disk->fault == fault)
            usleep(HANG_POLL_US);
    } else if ((fault == FAULT_FULL && call == CALL_WRITE) ||
               (fault == FAULT_READ_ERRORS && call == CALL_READ)) {
        disk->hits++;
        errno = fault == FAULT_FULL ? ENOSPC : EIO;
        return true;
    }
    return false;
}

/* The path of `name` in the folder `fd`, or that of `fd` itself if `name` is empty. */
static void find_path(int fd, const char *name, char path[PATH_MAX])
{
    ssize_t length = 0;
    if (name[0] != '/') {
        char link[32] = "/proc/self/cwd";
        if (fd != AT_FDCWD)
            snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        length = readlink(link, path, PATH_MAX - 1);
        length = length < 0 ? 0 : length;
    }
    snprintf(path + length, (size_t)(PATH_MAX - length), "%s%s", length && name[0] ? "/" : "",
             name);
}

static bool fails(int fd, const char *name, enum call call)
{
    char path[PATH_MAX];
    path[0] = '\0';
    for (int i = 0; control && i < MAX_DISKS; i++) {
        struct disk *disk = &control->disks[i];
        if (disk->fault == FAULT_NONE)
            continue;
        if (!path[0])
            find_path(fd, name, path);
        if (strncmp(path, disk->prefix, strlen(disk->prefix)) == 0)
            return disk_fails(disk, call);
    }
    return false;
}

#define WRAP(type, name, parameters, arguments, fd, path, call, failure) \
    type name parameters                                                 \
    {                                                                    \
        return fails(fd, path, call) ? (failure) : NEXT(name) arguments; \
    }
#define ON_FD(type, name, call, parameters, arguments) \
    WRAP(type, name, parameters, arguments, fd, "", call, -1)
#define ON_PATH(type, name, parameters, arguments) \
    WRAP(type, name, parameters, arguments, AT_FDCWD, path, CALL_LOOKUP, (type)0)
#define ON_PATH_AT(name, parameters, arguments) \
    WRAP(int, name, parameters, arguments, fd, path, CALL_LOOKUP, -1)

/* clang-format off */
ON_FD(ssize_t, read, CALL_READ, (int fd, void *data, size_t size), (fd, data, size))
ON_FD(ssize_t, pread64, CALL_READ, (int fd, void *data, size_t size, off64_t at),
      (fd, data, size, at))
ON_FD(ssize_t, write, CALL_WRITE, (int fd, const void *data, size_t size), (fd, data, size))
ON_FD(ssize_t, pwrite64, CALL_WRITE, (int fd, const void *data, size_t size, off64_t at),
      (fd, data, size, at))
ON_FD(int, fsync, CALL_SYNC, (int fd), (fd))
ON_FD(int, fdatasync, CALL_SYNC, (int fd), (fd))
ON_FD(int, ftruncate64, CALL_LOOKUP, (int fd, off64_t size), (fd, size))
ON_FD(int, fstat64, CALL_LOOKUP, (int fd, struct stat64 *status), (fd, status))
ON_PATH(int, stat64, (const char *path, struct stat64 *status), (path, status))
ON_PATH(int, lstat64, (const char *path, struct stat64 *status), (path, status))
ON_PATH(int, access, (const char *path, int mode), (path, mode))
ON_PATH(int, mkdir, (const char *path, mode_t mode), (path, mode))
ON_PATH(int, mkostemp64, (char *path, int flags), (path, flags))
ON_PATH(int, rename, (const char *path, const char *to), (path, to))
ON_PATH(int, unlink, (const char *path), (path))
ON_PATH(FILE *, fopen64, (const char *path, const char *mode), (path, mode))
ON_PATH(DIR *, opendir, (const char *path), (path))
ON_PATH(char *, realpath, (const char *path, char *resolved), (path, resolved))
ON_PATH_AT(unlinkat, (int fd, const char *path, int flags), (fd, path, flags))
ON_PATH_AT(fstatat64, (int fd, const char *path, struct stat64 *status, int flags),
           (fd, path, status, flags))
/* clang-format on */

int open64(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    return fails(AT_FDCWD, path, CALL_LOOKUP) ? -1 : NEXT(open64)(path, flags, mode);
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses) */
