/* Makes a process's own file calls fail as a cluster's file system may. Load it with LD_PRELOAD.
 *
 * It touches only files below the folder given to `watch`, which tests call through ctypes.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(f) ((__typeof__(&f))dlsym(RTLD_NEXT, #f))

static char folder[4096], kind[32];
static int countdown, lock_error;

/* `error` is what every attempt to lock a file fails with, or 0. */
void watch(const char *path, int error) {
    snprintf(folder, sizeof folder, "%s", path);
    lock_error = error;
}

/* The nth call of this kind from now will go wrong. Returns whether the one set before did. */
int arm(const char *what, int nth) {
    int struck = kind[0] && countdown <= 0;
    snprintf(kind, sizeof kind, "%s", what);
    countdown = nth;
    return struck;
}

static int inside(const char *path) { return folder[0] && !strncmp(path, folder, strlen(folder)); }

static int watched(int fd) {
    char link[64], path[4096] = "";
    if (!folder[0]) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && inside(path);
}

static int strikes(const char *what, int fd) {
    return !strcmp(kind, what) && watched(fd) && --countdown == 0;
}

static int fail(int error) { return errno = error, -1; }

static int from_mpi(void *caller) {
    Dl_info from;
    if (!dladdr(caller, &from)) return 0;
    const char *name = strrchr(from.dli_fname, '/');
    return name && (strstr(name, "mpi") || strstr(name, "mca_"));
}

static ssize_t total(const struct iovec *parts, int count) {
    ssize_t size = 0;
    while (count--) size += parts[count].iov_len;
    return size;
}

/* A lost write reports success. `lose` is what it does instead of writing. Only parallel HDF5 has
 * MPI write the head of a file, and a failure there ends the process, so it is a kind of its own. */
static const off_t at = -1; /* for the calls that take no offset */
#define WRITE(name, lose, parameters, ...)                                    \
    ssize_t name parameters {                                                 \
        if (kind[0] && watched(fd)) {                                         \
            int mpi = from_mpi(__builtin_return_address(0));                  \
            const char *what = !mpi ? "write" : at ? "mpi-write" : "mpi-head"; \
            if (strikes(what, fd)) return fail(EIO);                          \
            if (strikes(mpi ? "mpi-lost" : "lost", fd)) return lose;          \
        }                                                                     \
        return REAL(name)(fd, __VA_ARGS__);                                   \
    }
#define SKIP(size) (lseek(fd, size, SEEK_CUR), size)

WRITE(write, SKIP(n), (int fd, const void *data, size_t n), data, n)
WRITE(writev, SKIP(total(v, n)), (int fd, const struct iovec *v, int n), v, n)
WRITE(pwrite, n, (int fd, const void *data, size_t n, off_t at), data, n, at)
WRITE(pwrite64, n, (int fd, const void *data, size_t n, off64_t at), data, n, at)
WRITE(pwritev, total(v, n), (int fd, const struct iovec *v, int n, off_t at), v, n, at)
WRITE(pwritev64, total(v, n), (int fd, const struct iovec *v, int n, off64_t at), v, n, at)

#define STRIKES(what) strikes(from_mpi(__builtin_return_address(0)) ? "mpi-" what : what, fd)

int fsync(int fd) { return kind[0] && STRIKES("sync") ? fail(EIO) : REAL(fsync)(fd); }

int ftruncate64(int fd, off64_t size) {
    return strikes("resize", fd) ? fail(EIO) : REAL(ftruncate64)(fd, size);
}

int fallocate64(int fd, int mode, off64_t at, off64_t size) {
    if (lock_error && watched(fd)) return fail(EOPNOTSUPP); /* such file systems lack this too */
    return strikes("resize", fd) ? fail(ENOSPC) : REAL(fallocate64)(fd, mode, at, size);
}

/* The descriptor is gone even if the call fails, and only what was open for writing can. */
int close(int fd) {
    int bad = kind[0] && (REAL(fcntl)(fd, F_GETFL) & O_ACCMODE) && STRIKES("close");
    int result = REAL(close)(fd);
    return bad ? fail(EIO) : result;
}

/* On NFS a rename may be reported as failed though it happened: see rename(2). */
int rename(const char *old, const char *new) {
    int late = !strcmp(kind, "late-rename");
    if (!(late || !strcmp(kind, "rename")) || !inside(new) || --countdown)
        return REAL(rename)(old, new);
    if (late) REAL(rename)(old, new);
    return fail(EIO);
}

int flock(int fd, int operation) {
    return lock_error && watched(fd) ? fail(lock_error) : REAL(flock)(fd, operation);
}

#define FCNTL(name)                                                           \
    int name(int fd, int command, ...) {                                      \
        va_list rest;                                                         \
        va_start(rest, command);                                              \
        void *argument = va_arg(rest, void *);                                \
        va_end(rest);                                                         \
        int locks = command == F_SETLK || command == F_SETLKW;                \
        if (locks && lock_error && watched(fd)) return fail(lock_error);      \
        return REAL(name)(fd, command, argument);                             \
    }

FCNTL(fcntl)
FCNTL(fcntl64)
