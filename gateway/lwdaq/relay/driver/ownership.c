#include "gateway/lwdaq/relay/driver/ownership.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "proto/bytes.h"
#include "proto/names.h"

/* Beyond the largest picture, and within the 512 kB of the smallest driver. */
enum { MARKER_ADDRESS = 0x7ff00, MARKER_MAGIC = 0x4c47, HEARTBEAT = MARKER_SIZE - 1 };

/* Another gateway can renew its marker only between two of our connections, so only the first
 * read of each connection counts. */
enum { MIN_UNCHANGED_READS = 3 };
#define STALE_AFTER (1900 * MILLISECOND)
/* Long enough for a rival to restart. */
#define RIVAL_GONE_AFTER (10 * SECOND)
#define POINTER_BUSY_TIME (2 * SECOND)

struct gateway_id gateway_id_of(const char *config_path, bool leaves_marker)
{
    char text[PATH_MAX] = "";
    gethostname(text, sizeof text - 1);
    uint64_t hash = hash_text(HASH_START, text);
    /* A spare may be a clone with the same host name, but its boot id differs. */
    FILE *boot = fopen("/proc/sys/kernel/random/boot_id", "re");
    if (boot && fgets(text, sizeof text, boot))
        hash = hash_text(hash, text);
    if (boot)
        fclose(boot);
    hash = hash_text(hash, realpath(config_path, text) ? text : config_path);
    return (struct gateway_id){(uint32_t)hash, (uint32_t)(clock_unix() ^ getpid()), leaves_marker};
}

void ownership_watch(struct driver_ownership *ownership, bool watched)
{
    if (watched == (ownership->state == OWNERSHIP_NOT_CHECKED))
        ownership->state = watched ? OWNERSHIP_UNKNOWN : OWNERSHIP_NOT_CHECKED;
    ownership->read_due = ownership->state == OWNERSHIP_UNKNOWN || (watched && ownership->read_due);
}

bool ownership_is_undecided(const struct driver_ownership *ownership)
{
    return ownership->state == OWNERSHIP_UNKNOWN || ownership->state == OWNERSHIP_FOREIGN_MARKER ||
           ownership->read_due;
}

bool ownership_allows_switching(const struct driver_ownership *ownership)
{
    return ownership->state == OWNERSHIP_NOT_CHECKED || ownership->state >= OWNERSHIP_FREE;
}

void ownership_note_check(struct driver_ownership *ownership, nanos now)
{
    bool wanted = ownership->state != OWNERSHIP_NOT_CHECKED,
         busy = now < ownership->pointer_busy_until;
    ownership->read_due |= wanted && !busy;
    ownership->read_deferred = wanted && busy;
}

void ownership_note_link_closed(struct driver_ownership *ownership)
{
    ownership->read_on_this_link = false;
}

void ownership_note_pointer_in_use(struct driver_ownership *ownership, nanos now)
{
    ownership->pointer_busy_until = now + POINTER_BUSY_TIME;
}

void ownership_note_pointer_free(struct driver_ownership *ownership)
{
    ownership->read_due |= ownership->read_deferred && ownership->state != OWNERSHIP_NOT_CHECKED;
    ownership->read_deferred = false;
    ownership->pointer_busy_until = 0;
}

static void own_marker(const struct driver_ownership *ownership, uint8_t marker[MARKER_SIZE])
{
    put_be16(marker, MARKER_MAGIC);
    put_be32(marker + 2, ownership->self->gateway);
    put_be32(marker + 6, ownership->self->run);
    marker[HEARTBEAT] = ownership->heartbeat;
}

static bool has_marked(const struct driver_ownership *ownership)
{
    return ownership->state >= OWNERSHIP_MARKED;
}

/* Our own marker is renewed in the same step, which saves a round trip. */
void ownership_plan_read(struct driver_ownership *ownership, struct job_list *jobs)
{
    jobs_fetch(jobs, MARKER_ADDRESS, has_marked(ownership) ? HEARTBEAT : MARKER_SIZE);
    if (has_marked(ownership))
        jobs_write(jobs, REG_RAM_PORTAL, 1, ++ownership->heartbeat);
}

static void start_watching(struct driver_ownership *ownership, const uint8_t *marker, nanos now)
{
    memcpy(ownership->seen, marker, MARKER_SIZE);
    ownership->seen_since = now;
    ownership->reads = 1;
}

/* A wiped marker counts as unchanged. */
static enum ownership_state watch_marker(struct driver_ownership *ownership, const uint8_t *marker,
                                         nanos now)
{
    if (get_be16(marker) == MARKER_MAGIC && memcmp(marker, ownership->seen, MARKER_SIZE) != 0) {
        start_watching(ownership, marker, now);
        return OWNERSHIP_RIVAL;
    }
    if (ownership->read_on_this_link)
        return ownership->state;
    nanos timeout = ownership->state == OWNERSHIP_RIVAL ? RIVAL_GONE_AFTER : STALE_AFTER;
    bool stale =
        ++ownership->reads >= MIN_UNCHANGED_READS && now - ownership->seen_since >= timeout;
    return stale ? OWNERSHIP_FREE : ownership->state;
}

static enum ownership_state next_state(struct driver_ownership *ownership, const uint8_t *marker,
                                       nanos now)
{
    uint8_t own[MARKER_SIZE];
    own_marker(ownership, own);
    if (memcmp(marker, own, HEARTBEAT) == 0)
        return OWNERSHIP_OURS;
    if (ownership->state == OWNERSHIP_FOREIGN_MARKER || ownership->state == OWNERSHIP_RIVAL)
        return watch_marker(ownership, marker, now);
    bool left_by_us = !has_marked(ownership) && get_be32(marker + 2) == ownership->self->gateway;
    if (get_be16(marker) != MARKER_MAGIC || left_by_us)
        return OWNERSHIP_FREE;
    /* A single command that has found a stale marker need not watch it again. */
    if (ownership->state == OWNERSHIP_FREE && memcmp(marker, ownership->seen, MARKER_SIZE) == 0)
        return OWNERSHIP_FREE;
    start_watching(ownership, marker, now);
    return OWNERSHIP_FOREIGN_MARKER;
}

enum ownership_change ownership_take_marker(struct driver_ownership *ownership,
                                            const uint8_t *bytes, nanos now)
{
    uint8_t marker[MARKER_SIZE];
    memcpy(marker, bytes, HEARTBEAT);
    marker[HEARTBEAT] = has_marked(ownership) ? ownership->heartbeat : bytes[HEARTBEAT];
    enum ownership_state before = ownership->state, after = next_state(ownership, marker, now);
    ownership->state = after;
    ownership->read_due = false;
    ownership->read_on_this_link = true;
    if ((before == OWNERSHIP_RIVAL) != (after == OWNERSHIP_RIVAL))
        return after == OWNERSHIP_RIVAL ? CHANGE_RIVAL_CAME : CHANGE_RIVAL_LEFT;
    return before == OWNERSHIP_OURS && after != OWNERSHIP_OURS ? CHANGE_MARKER_WIPED : CHANGE_NONE;
}

bool ownership_must_mark(const struct driver_ownership *ownership)
{
    return ownership->state == OWNERSHIP_FREE && ownership->self->leaves_marker;
}

void ownership_plan_write(struct driver_ownership *ownership, struct job_list *jobs)
{
    uint8_t marker[MARKER_SIZE];
    own_marker(ownership, marker);
    jobs_seek(jobs, MARKER_ADDRESS);
    for (size_t i = 0; i < MARKER_SIZE; i++)
        jobs_write(jobs, REG_RAM_PORTAL, 1, marker[i]);
    ownership->state = OWNERSHIP_MARKED;
}
