/* libdaqnet: reads an lwgate's channels from shared memory, and asks it for operations.
 *
 * It needs only libc. Use a handle from one thread at a time, and the classic calls from one
 * thread only. The first attachment installs a SIGBUS handler, which absorbs the truncation of a
 * segment and passes every other SIGBUS on to the handler that was there before. */
#ifndef LWGATE_DAQNET_H
#define LWGATE_DAQNET_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* A slow channel's status byte is alarm * 16 + quality, so DAQNET_GOOD alone means all is well. */
enum daqnet_quality {
    DAQNET_UNUSED,
    DAQNET_GOOD,
    DAQNET_WAITING,
    DAQNET_STALE,
    DAQNET_LINK_DOWN,
    DAQNET_NO_DEVICE,
    DAQNET_OUT_OF_RANGE,
    DAQNET_NO_SIGNAL,
    DAQNET_STOPPED
};

#define DAQNET_QUALITY(status) ((status)&15)
/* 0 none, 1 low, 2 high, 3 invalid, 4 warn-low, 5 warn-high */
#define DAQNET_ALARM(status) ((status) >> 4)

/* The bits of a fast block's status. */
enum { DAQNET_BLOCK_INVALID = 1, DAQNET_BLOCK_OVER_RANGE = 2, DAQNET_BLOCK_SHORT = 4 };

enum { DAQNET_BLOCKS_PER_SECOND = 16, DAQNET_MAX_SAMPLES = 1024, DAQNET_NO_SAMPLE = -32768 };

/* The classic calls. They attach to the segment named by LWGATE_SHM, or to /lwgate. */

struct dataInfo {
    int fbID, dcuID, chNum;
    char chName[32], type[32], dataBlock[32];
    int rate;
    /* A private copy that the two waits refresh, and that is never freed. It is a struct slowData,
     * or for a fast channel an int status and rate / 16 shorts. */
    char *dataPtr;
};

struct slowData {
    char engUnits[32];
    int status;
    float data;
    int64_t timeNs; /* Unix time of the last good measurement, or 0 */
};

/* Each returns 0, or -1 and errno. The library owns the list and never frees it. */
int daqnetChannelFind(const char *name, struct dataInfo *info);
int daqnetChannelList(struct dataInfo **list, int *count);

/* Waits for a block, and returns the offset to add to a fast channel's dataPtr. `slowDataRdy`,
 * unless NULL, becomes 1 once a second and otherwise 0. Both waits return -1 while there is no
 * gateway, and -2 for a new run: find the channels again. Either makes every copy invalid. */
int daqnetDataRdyFast(int *slowDataRdy);

/* Waits for the next whole second, and returns 0. */
int daqnetDataRdySlow(void);

/* How many blocks went by unseen before the one that daqnetDataRdyFast last returned. */
int daqnetBlocksMissed(void);

/* The handle API. Unless stated, a call returns one of these, and does not wait. */

enum daqnet_result {
    DAQNET_OK = 0,
    DAQNET_FAULT = -1,     /* the gateway is gone or frozen; later calls attach again */
    DAQNET_NEW_RUN = -2,   /* it was restarted, or has other channels; find them again */
    DAQNET_TIMEOUT = -3,   /* the time ran out, or a signal ended one of the three waits */
    DAQNET_OVERTAKEN = -4, /* the block was overwritten before it was read */
    DAQNET_NOT_FOUND = -5, /* no such channel, or not of that kind */
    DAQNET_DAMAGED = -6,   /* someone wrote over the segment; the gateway will replace it */
    DAQNET_DENIED = -7,    /* no permission to write the command segment */
    DAQNET_BUSY = -8       /* every mailbox stayed taken; nothing was sent */
};

const char *daqnet_result_text(int result);

struct daqnet;

/* `name` may be NULL, for LWGATE_SHM or /lwgate. Returns NULL and sets errno: ENOENT no segment,
 * EACCES no permission, ESRCH its gateway is not running, EPROTO not a layout that we know. */
struct daqnet *daqnet_open(const char *name);
void daqnet_close(struct daqnet *handle);

/* Describes a channel for the length of one run. */
struct daqnet_channel {
    char name[64], short_name[32], unit[32];
    uint32_t fast;               /* 0 or 1 */
    uint32_t rate;               /* nominal samples a second; 1 if slow */
    uint32_t number;             /* as on every bus; fast channels are counted apart, from 0 */
    uint32_t instrument, driver; /* their numbers, as operations take them */
    uint32_t run, index, offset; /* where it is; for the library */
};

/* Takes the full name or the short one. */
int daqnet_find(struct daqnet *handle, const char *name, struct daqnet_channel *channel);

/* Lists the channels: count `index` up from 0 until DAQNET_NOT_FOUND. */
int daqnet_channel_at(struct daqnet *handle, uint32_t index, struct daqnet_channel *channel);

struct daqnet_reading {
    int32_t status;
    float value;       /* NaN unless good, or held by `hold_last` */
    int64_t time_ns;   /* Unix time of the last good measurement, or 0 */
    uint32_t readings; /* finished measurements, good or not; wraps */
    uint32_t reserved;
};

/* A checked copy of a slow channel, with no system call. On failure it is NaN and stale. */
int daqnet_read(struct daqnet *handle, const struct daqnet_channel *channel,
                struct daqnet_reading *reading);

struct daqnet_block {
    int32_t status;
    uint32_t count;    /* measured samples; the rest, up to rate / 16, are DAQNET_NO_SAMPLE */
    int64_t slot;      /* its sixteenth of a second, counted from 1970 */
    int64_t start_ns;  /* Unix time of the first sample */
    int64_t period_ns; /* between samples, as the driver really takes them */
    int16_t samples[DAQNET_MAX_SAMPLES]; /* converter counts */
};

/* A checked copy of the block that daqnet_wait_block last announced. On failure it is invalid. */
int daqnet_read_block(struct daqnet *handle, const struct daqnet_channel *channel,
                      struct daqnet_block *block);

/* Each returns DAQNET_OK once its event has happened since it last did so, or since the handle
 * attached. A negative timeout is none, but the loss of the gateway ends a wait within 2 s, and
 * while it is away a wait gives up after 1 s. One wait returns DAQNET_NEW_RUN for each new run. */
int daqnet_wait_second(struct daqnet *handle, int timeout_ms);
int daqnet_wait_change(struct daqnet *handle, int timeout_ms); /* a reading, status or block */

/* Announces blocks in order. `missed`, unless NULL, gets the number that had to be skipped. */
int daqnet_wait_block(struct daqnet *handle, int timeout_ms, uint32_t *missed);

struct daqnet_state {
    uint32_t run, cycle;
    uint32_t controller_status, unit_status; /* of IPC slots 0 and 1 */
    uint32_t health;                         /* the gateway's health bits; bit 0 is running */
    uint32_t map_checksum;
    uint8_t drivers[256]; /* by number: 0 none, 1 up, 2 down, 3 busy with another client */
};

/* On failure everything is 0. */
int daqnet_read_state(struct daqnet *handle, struct daqnet_state *state);

enum daqnet_operation {
    DAQNET_ACQUIRE = 1,
    DAQNET_JOB,
    DAQNET_READ_REGISTER,
    DAQNET_WRITE_REGISTER,
    DAQNET_READ_RAM,
    DAQNET_POWER,
    DAQNET_RUN,
    DAQNET_OUTPUTS,
    DAQNET_ANALOG,
    DAQNET_SERVICE
};

enum daqnet_code {
    DAQNET_CODE_DONE = 1,
    DAQNET_CODE_BAD_REQUEST = 3,
    DAQNET_CODE_NOT_ALLOWED,
    DAQNET_CODE_LINK_DOWN,
    DAQNET_CODE_TIMED_OUT,
    DAQNET_CODE_BUSY,
    DAQNET_CODE_NOT_GOOD
};

enum { DAQNET_OPERATION_WORDS = 12 };

struct daqnet_reply {
    uint32_t code; /* enum daqnet_code; 0 if there was no answer */
    uint32_t length;
    char cause[200];      /* why it was not done, in plain words */
    const uint8_t *bytes; /* the handle's, until its next operation */
};

/* Runs an operation to its end; 32-bit fields have their high word first. DAQNET_OK means that
 * the gateway answered: see reply->code. After DAQNET_NEW_RUN, _DENIED or _BUSY nothing was sent;
 * after another failure the effect is unknown. */
int daqnet_operate(struct daqnet *handle, const uint16_t words[DAQNET_OPERATION_WORDS],
                   int timeout_ms, struct daqnet_reply *reply);

/* Runs (non-zero) or stops periodic acquisition from the next whole second, through the command
 * word, and waits for the ack. Returns as daqnet_operate does. */
int daqnet_command(struct daqnet *handle, int run, int timeout_ms, struct daqnet_reply *reply);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
#endif
