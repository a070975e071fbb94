/* Preloaded into a node: shifts its system clock, and fails some of its reads and writes of files.
 *
 * FAULTS names a file with five 64-bit numbers, which a test changes while the node runs: the
 * clock's error in seconds, how many in a hundred reads, and writes or syncs, fail with EIO,
 * how many milliseconds it takes to put a folder in the trash, and whether writes and syncs hang.
 * Only files on the disk of HINDCAST_DATA are touched, and never the log; if FAULTY is set, only those
 * below that folder. libfaketime would read its file at every call, which is too slow for dozens of nodes at once. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { CLOCK_ERROR, READS, WRITES, DELETIONS, HANGS };
static const int64_t none[5];
static const volatile int64_t *faults = none;

__attribute__((constructor)) static void attach(void) {
    int file = open(getenv("FAULTS"), O_RDONLY | O_CLOEXEC);
    if (file >= 0) faults = mmap(NULL, sizeof none, PROT_READ, MAP_SHARED, file, 0);
}

static int is_chosen(int file) {
    const char *folder = getenv("FAULTY");
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return !folder || (readlink(link, path, sizeof path - 1) > 0 && !strncmp(path, folder, strlen(folder)));
}

static int fails(int kind, int file) {
    struct stat facts, data;
    if (!(faults[kind] || faults[HANGS]) || file <= STDERR_FILENO) return 0;
    if (fstat(file, &facts) || stat(getenv("HINDCAST_DATA"), &data) || facts.st_dev != data.st_dev) return 0;
    if (!is_chosen(file)) return 0;
    while (kind == WRITES && faults[HANGS]) usleep(20000);
    if (random() % 100 >= faults[kind]) return 0;
    errno = EIO;
    return 1;
}

#define REAL(name) \
    static __typeof__(name) *real; \
    if (!real) real = dlsym(RTLD_NEXT, #name)
#define FAULTY(kind, type, name, parameters, ...) \
    type name parameters { \
        REAL(name); \
        return fails(kind, file) ? -1 : real(__VA_ARGS__); \
    }

FAULTY(READS, ssize_t, read, (int file, void *to, size_t size), file, to, size)
FAULTY(READS, ssize_t, pread64, (int file, void *to, size_t size, off64_t at), file, to, size, at)
FAULTY(WRITES, ssize_t, write, (int file, const void *from, size_t size), file, from, size)
FAULTY(WRITES, ssize_t, pwrite64, (int file, const void *from, size_t size, off64_t at), file, from, size, at)
FAULTY(WRITES, int, fsync, (int file), file)
FAULTY(WRITES, int, fdatasync, (int file), file)

int clock_gettime(clockid_t clock, struct timespec *time) {
    REAL(clock_gettime);
    int result = real(clock, time);
    if (!result && clock == CLOCK_REALTIME) time->tv_sec += faults[CLOCK_ERROR];
    return result;
}

int rename(const char *from, const char *to) {
    REAL(rename);
    if (faults[DELETIONS] && strstr(to, ".trash")) usleep(faults[DELETIONS] * 1000);
    return real(from, to);
}
