/* The two segments, byte for byte, in the host's byte order and alike on 32 and 64 bits.
 * Programs that use libdaqnet do not need this; docs/shared-memory-layout.md explains it. */
#ifndef LWGATE_DAQNET_LAYOUT_H
#define LWGATE_DAQNET_LAYOUT_H

#include <assert.h>
#include <stddef.h>

#include <lwgate/daqnet.h>

enum {
    DAQNET_MAGIC = 0x4d53574c,         /* "LWSM" on a little-endian host */
    DAQNET_COMMAND_MAGIC = 0x4d43574c, /* "LWCM" */
    DAQNET_VERSION = 1,
    DAQNET_IPC_SLOTS = 30,
    DAQNET_DRIVERS = 256,
    DAQNET_CYCLES = 1 << 20,
    DAQNET_HEARTBEAT_LIFE = 24, /* sixteenths of a second */
    DAQNET_WRITING = 1,         /* a sequence word during a write; otherwise it is even */
    DAQNET_HOLD_LAST = 1,       /* in `expiry`: the value stays when it is stale */
    DAQNET_MAILBOXES = 16,
    DAQNET_PAGE_BYTES = 7936
};

enum { DAQNET_CONTROLLER, DAQNET_UNIT }; /* IPC slots */
enum { DAQNET_TYPE_CONTROLLER = 1, DAQNET_TYPE_UNIT = 3 };
enum { DAQNET_COMMAND_NEW_CONFIGURATION = 1, DAQNET_COMMAND_RUN = 2 };
enum { DAQNET_ERROR_LINK_DOWN = 1, DAQNET_ERROR_ENDED, DAQNET_ERROR_DAMAGED };

enum daqnet_ipc_status {
    DAQNET_STATUS_OK_BIT = 0x8,
    DAQNET_STATUS_STARTING = 0x8,
    DAQNET_STATUS_RECONFIGURING = 0xA,
    DAQNET_STATUS_OPERATING = 0xB,
    DAQNET_STATUS_STOPPED = 0xC,
    DAQNET_STATUS_READY_FOR_NEW = 0xF
};

struct daqnet_ipc {
    uint32_t type, command, ack, status, errMsg;
    uint32_t sequence;
    int64_t timeSec; /* the start of the last block's slot */
    uint32_t timeNsec, run, cycle;
    uint32_t reserved[5];
};

/* Never changes during a run. */
struct daqnet_map {
    uint32_t magic, version, size, run;
    uint32_t dataInfoOffset, dataCount;
    uint32_t fastDataOffset, fastBlockOffset, fastBlockCount;
    uint32_t slowDataOffset, slowDataCount;
    uint32_t fftDataOffset, fftDataCount, calDataInfoOffset; /* 0, as are the next two */
    char calDataFile[32];
    uint32_t calDataOffset;
    uint32_t map_checksum;
    uint32_t rehearsal; /* 1 if the gateway runs with --simulate, so that every value is made up */
    uint32_t reserved[38];
    uint32_t check;
};

/* Each word stands alone. The three counters are futexes. */
struct daqnet_pulse {
    uint32_t heartbeat; /* CLOCK_MONOTONIC in sixteenths of a second; 0 once the run has ended */
    uint32_t health;
    uint32_t seconds, blocks;
    uint32_t reserved[12];
    uint32_t changes; /* in a cache line of its own, since it moves at every reading */
    uint32_t more_reserved[175];
};

struct daqnet_header {
    struct daqnet_ipc ipc[DAQNET_IPC_SLOTS];
    uint32_t reserved[32];
    struct daqnet_map map;
    struct daqnet_pulse pulse;
    uint32_t drivers[DAQNET_DRIVERS];
};

struct daqnet_definition {
    uint32_t fbID, dcuID, chNum;
    char chName[32], type[32], dataBlock[32];
    uint32_t rate, dataOffset;
    uint32_t instrument, driver;
    char name[64];
    uint32_t check; /* a slow channel's covers its record's engUnits too */
};

struct daqnet_slow_record {
    char engUnits[32];
    int32_t status;
    float data;
    int64_t time_ns;
    uint32_t readings;
    uint32_t check; /* from `status` on */
    uint32_t sequence;
    /* When a good reading turns stale: CLOCK_MONOTONIC in ms, modulo 2^32; 0 if not soon. Its
     * lowest bit is DAQNET_HOLD_LAST instead. */
    uint32_t expiry;
};

/* A definition's dataOffset leads to `status`, which rate / 16 samples follow. */
struct daqnet_fast_record {
    uint32_t sequence;
    uint32_t check; /* from `slot` to the last sample */
    int64_t slot, start_ns, period_ns;
    uint32_t block; /* pulse.blocks, when this is the latest; odd ones are in the second block */
    uint32_t count;
    uint32_t reserved;
    int32_t status;
};

enum daqnet_action { DAQNET_ACTION_START = 1, DAQNET_ACTION_PAGE, DAQNET_ACTION_CANCEL };

/* Written by the requester that holds the lock on its first byte. */
struct daqnet_request {
    uint32_t tag;   /* not 0, and new for each request */
    uint32_t owner; /* the same for requests that belong together */
    uint32_t action, offset;
    uint16_t words[DAQNET_OPERATION_WORDS];
    uint32_t reserved[5];
    uint32_t check;
};

/* Written by the gateway, the tag last. */
struct daqnet_answer {
    uint32_t tag; /* a futex */
    uint32_t code, length, offset;
    char cause[172];
    uint8_t page[DAQNET_PAGE_BYTES];
    uint32_t check;
};

struct daqnet_mailbox {
    struct daqnet_request request;
    struct daqnet_answer answer;
};

struct daqnet_command_label {
    uint32_t magic, version, size, run;
};

struct daqnet_command_word {
    uint32_t command; /* DAQNET_COMMAND_RUN or not, under a new non-zero tag in bits 8 to 31 */
    uint32_t check;
};

struct daqnet_ack_word {
    uint32_t ack; /* the command that was handled; a futex */
    uint32_t code, check;
};

struct daqnet_commands {
    struct daqnet_command_label label;
    struct daqnet_command_word command;
    struct daqnet_ack_word ack;
    uint32_t reserved[7];
    struct daqnet_mailbox mailboxes[DAQNET_MAILBOXES];
};

#define DAQNET_AT(type, field, offset) \
    static_assert(offsetof(struct type, field) == (offset), #field)
#define DAQNET_SIZE(type, size) static_assert(sizeof(struct type) == (size), #type)
DAQNET_AT(daqnet_ipc, timeSec, 24);
DAQNET_AT(daqnet_ipc, cycle, 40);
DAQNET_SIZE(daqnet_ipc, 64);
DAQNET_AT(daqnet_header, map, 2048);
DAQNET_AT(daqnet_map, map_checksum, 92);
DAQNET_AT(daqnet_header, pulse, 2304);
DAQNET_AT(daqnet_pulse, changes, 64);
DAQNET_AT(daqnet_header, drivers, 3072);
DAQNET_SIZE(daqnet_header, 4096);
DAQNET_AT(daqnet_definition, rate, 108);
DAQNET_AT(daqnet_definition, name, 124);
DAQNET_SIZE(daqnet_definition, 192);
DAQNET_AT(daqnet_slow_record, time_ns, 40);
DAQNET_AT(daqnet_slow_record, sequence, 56);
DAQNET_SIZE(daqnet_slow_record, 64);
DAQNET_AT(daqnet_fast_record, slot, 8);
DAQNET_AT(daqnet_fast_record, status, 44);
DAQNET_SIZE(daqnet_fast_record, 48);
DAQNET_AT(daqnet_mailbox, answer, 64);
DAQNET_AT(daqnet_answer, page, 188);
DAQNET_SIZE(daqnet_mailbox, 8192);
DAQNET_AT(daqnet_commands, command, 16);
DAQNET_AT(daqnet_commands, ack, 24);
DAQNET_AT(daqnet_commands, mailboxes, 64);
DAQNET_AT(daqnet_reading, time_ns, 8);
DAQNET_SIZE(daqnet_reading, 24);
DAQNET_AT(daqnet_block, samples, 32);
#undef DAQNET_AT
#undef DAQNET_SIZE

#endif
