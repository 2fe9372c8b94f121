/* Times libdaqnet beside the bare mechanisms, and prints "name nanoseconds" lines. */
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"
#include "tests/unit/planted_segment.h"

enum { ROUNDS = 200, CALLS = 5000, WAKES = 1500, MANY_CHANNELS = 40000 };

static struct planted_segment segment;
static struct daqnet *handle;
static struct daqnet_channel slow, wave;
static struct daqnet_block block;

#define KEEP(pointer) __asm__ volatile("" : : "r"(pointer) : "memory")

static void copy_record(void)
{
    struct daqnet_slow_record record;
    memcpy(&record, (char *)segment.file.current.base + slow.offset, sizeof record);
    KEEP(&record);
}

static void copy_block(void)
{
    size_t size = offsetof(struct daqnet_block, samples) + sample_bytes(wave.rate);
    memcpy(&block, (char *)segment.file.current.base + wave.offset - FAST_STATUS_OFFSET, size);
    KEEP(&block);
}

static void read_clock(void)
{
    nanos now = clock_now();
    KEEP(&now);
}

static void read_record(void)
{
    struct daqnet_reading reading;
    if (daqnet_read(handle, &slow, &reading) != DAQNET_OK)
        abort();
}

static void read_block(void)
{
    if (daqnet_read_block(handle, &wave, &block) != DAQNET_OK)
        abort();
}

/* The best of many short rounds, taken in turn, so that other load falls out. */
static void time_reads(void)
{
    static const struct {
        const char *name;
        void (*call)(void);
    } cases[] = {{"copy", copy_record},
                 {"clock", read_clock},
                 {"read", read_record},
                 {"block_copy", copy_block},
                 {"block_read", read_block}};
    nanos best[ARRAY_LEN(cases)];
    for (int round = 0; round < ROUNDS; round++) {
        for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
            writer_put_heartbeat(segment.writer, HEALTH_RUNNING);
            nanos start = clock_now();
            for (int call = 0; call < CALLS; call++)
                cases[i].call();
            nanos spent = clock_now() - start;
            best[i] = round ? MIN(best[i], spent) : spent;
        }
    }
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        printf("%s %.1f\n", cases[i].name, (double)best[i] / CALLS);
}

/* Reads in a child that any system call but its exit would kill. */
static bool reads_need_no_system_call(void)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    writer_put_heartbeat(segment.writer, HEALTH_RUNNING);
    pid_t child = fork();
    if (child == 0) {
        if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
            prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                  &(struct sock_fprog){ARRAY_LEN(rules), rules}))
            _exit(1);
        for (int call = 0; call < CALLS; call++) {
            read_record();
            read_block();
        }
        _exit(0);
    }
    int status;
    return waitpid(child, &status, 0) == child && status == 0;
}

struct wakes {
    uint32_t bare; /* a futex */
    atomic_int done;
    _Atomic nanos sent;
    nanos delays[2][WAKES]; /* bare, and through the library */
};

static void sleep_in_turn(struct wakes *wakes)
{
    for (int i = 0; i < 2 * WAKES; i++) {
        if (i % 2 && daqnet_wait_change(handle, -1) != DAQNET_OK)
            _exit(1);
        while (i % 2 == 0 && LOAD(wakes->bare) == (uint32_t)i / 2)
            syscall(SYS_futex, &wakes->bare, FUTEX_WAIT, i / 2, NULL, NULL, 0);
        wakes->delays[i % 2][i / 2] = clock_now() - wakes->sent;
        wakes->done = i + 1;
    }
    _exit(0);
}

static int compare_nanos(const void *a, const void *b)
{
    return (*(const nanos *)a > *(const nanos *)b) - (*(const nanos *)a < *(const nanos *)b);
}

static void time_wakes(void)
{
    struct wakes *wakes =
        mmap(NULL, sizeof *wakes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    daqnet_wait_change(handle, 0);
    pid_t child = fork();
    if (child == 0)
        sleep_in_turn(wakes);
    for (int i = 0; i < 2 * WAKES; i++) {
        do {
            usleep(300); /* lets the reader fall asleep */
            if (waitpid(child, NULL, WNOHANG) != 0)
                abort();
        } while (wakes->done < i);
        writer_put_heartbeat(segment.writer, HEALTH_RUNNING);
        wakes->sent = clock_now();
        if (i % 2) {
            writer_announce_change(segment.writer);
        } else {
            STORE(wakes->bare, (uint32_t)i / 2 + 1);
            daqnet_futex_wake(&wakes->bare);
        }
    }
    waitpid(child, NULL, 0);
    for (int i = 0; i < 2; i++) {
        qsort(wakes->delays[i], WAKES, sizeof(nanos), compare_nanos);
        printf("%s %lld\n", i ? "wake" : "bare_wake", (long long)wakes->delays[i][WAKES / 2]);
    }
}

static const struct config *large_config(void)
{
    static char names[MANY_CHANNELS][MAX_NAME + 1];
    static struct channel_config channels[MANY_CHANNELS], *numbered[MANY_CHANNELS];
    static const struct config config = {.channels = numbered, .channel_span = MANY_CHANNELS};
    for (uint32_t i = 0; i < MANY_CHANNELS; i++) {
        snprintf(names[i], sizeof names[i], "20MABNDA%06u_20MABNDB000456.%u.peak", i / 8, i % 8);
        channels[i] = *planted_config()->channels[0];
        channels[i].name = names[i];
        channels[i].number = i;
        numbered[i] = &channels[i];
    }
    return &config;
}

/* Finds every channel once, out of order. The first lookup of a run also makes the index. */
static void time_finds(void)
{
    const struct config *config = large_config();
    planted_open_with(&segment, config, 2);
    handle = must(daqnet_open(segment.name));
    nanos began = clock_now(), first = 0;
    for (uint32_t i = 0; i < MANY_CHANNELS; i++) {
        uint32_t number = i * 7919 % MANY_CHANNELS;
        if (daqnet_find(handle, config->channels[number]->name, &slow) || slow.number != number)
            abort();
        first = i ? first : clock_now() - began;
    }
    printf("first_find %lld\nfind %lld\n", (long long)first,
           (long long)(clock_now() - began) / MANY_CHANNELS);
    daqnet_close(handle);
    planted_close(&segment);
}

int main(void)
{
    planted_open(&segment, 1);
    handle = daqnet_open(segment.name);
    plant_block(segment.writer, 1);
    if (!handle || daqnet_find(handle, "rtd.1", &slow) || daqnet_find(handle, "wave", &wave) ||
        daqnet_wait_block(handle, 0, NULL))
        return 1;
    time_reads();
    printf("system_calls %d\n", !reads_need_no_system_call());
    time_wakes();
    daqnet_close(handle);
    planted_close(&segment);
    time_finds();
    return 0;
}
