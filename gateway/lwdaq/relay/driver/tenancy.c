#include "gateway/lwdaq/relay/driver/tenancy.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "proto/bytes.h"
#include "proto/names.h"

/* Beyond the largest picture, and within the 512 kB of the smallest driver. */
enum { MARKER_ADDRESS = 0x7ff00, MARKER_MAGIC = 0x4c47, BEAT = MARKER_SIZE - 1 };

/* A gateway renews its marker whenever it gets the relay, which it can between two of our
 * connections. So only the first look of each counts. */
enum { LOOKS_AT_A_STILL_MARKER = 3 };
#define LEFT_BEHIND_AFTER (1900 * MILLISECOND)
/* Long enough for a rival to restart. */
#define RIVAL_GONE_AFTER (10 * SECOND)
#define POINTER_LOAN (2 * SECOND)

struct tenant tenant_of(const char *config_path, bool stays)
{
    char text[PATH_MAX] = "";
    gethostname(text, sizeof text - 1);
    uint64_t hash = hash_text(HASH_START, text);
    /* A spare may be a clone of this machine, name and all, but it was not booted with it. */
    FILE *boot = fopen("/proc/sys/kernel/random/boot_id", "re");
    if (boot && fgets(text, sizeof text, boot))
        hash = hash_text(hash, text);
    if (boot)
        fclose(boot);
    hash = hash_text(hash, realpath(config_path, text) ? text : config_path);
    return (struct tenant){(uint32_t)hash, (uint32_t)(clock_unix() ^ getpid()), stays};
}

void tenancy_watch(struct tenancy *tenancy, bool watched)
{
    if (watched == (tenancy->state == TENANCY_UNWATCHED))
        tenancy->state = watched ? TENANCY_UNSEEN : TENANCY_UNWATCHED;
    tenancy->look_due = tenancy->state == TENANCY_UNSEEN || (watched && tenancy->look_due);
}

bool tenancy_is_undecided(const struct tenancy *tenancy)
{
    return tenancy->state == TENANCY_UNSEEN || tenancy->state == TENANCY_IN_DOUBT ||
           tenancy->look_due;
}

bool tenancy_allows_switching(const struct tenancy *tenancy)
{
    return tenancy->state == TENANCY_UNWATCHED || tenancy->state >= TENANCY_FREE;
}

void tenancy_note_check(struct tenancy *tenancy, nanos now)
{
    bool wanted = tenancy->state != TENANCY_UNWATCHED, lent = now < tenancy->pointer_lent_until;
    tenancy->look_due |= wanted && !lent;
    tenancy->look_put_off = wanted && lent;
}

void tenancy_note_link_closed(struct tenancy *tenancy)
{
    tenancy->looked_on_this_link = false;
}

void tenancy_lend_pointer(struct tenancy *tenancy, nanos now)
{
    tenancy->pointer_lent_until = now + POINTER_LOAN;
}

void tenancy_reclaim_pointer(struct tenancy *tenancy)
{
    tenancy->look_due |= tenancy->look_put_off && tenancy->state != TENANCY_UNWATCHED;
    tenancy->look_put_off = false;
    tenancy->pointer_lent_until = 0;
}

static void own_marker(const struct tenancy *tenancy, uint8_t marker[MARKER_SIZE])
{
    put_be16(marker, MARKER_MAGIC);
    put_be32(marker + 2, tenancy->self->gateway);
    put_be32(marker + 6, tenancy->self->run);
    marker[BEAT] = tenancy->beat;
}

static bool has_marked(const struct tenancy *tenancy)
{
    return tenancy->state >= TENANCY_MARKED;
}

/* Our own marker is renewed in the same step, which saves a round trip. */
void tenancy_plan_look(struct tenancy *tenancy, struct job_list *jobs)
{
    jobs_fetch(jobs, MARKER_ADDRESS, has_marked(tenancy) ? BEAT : MARKER_SIZE);
    if (has_marked(tenancy))
        jobs_write(jobs, REG_RAM_PORTAL, 1, ++tenancy->beat);
}

static void start_watching(struct tenancy *tenancy, const uint8_t *marker, nanos now)
{
    memcpy(tenancy->seen, marker, MARKER_SIZE);
    tenancy->seen_since = now;
    tenancy->looks = 1;
}

/* A marker that something has wiped has not been renewed either. */
static enum tenancy_state watch_marker(struct tenancy *tenancy, const uint8_t *marker, nanos now)
{
    if (get_be16(marker) == MARKER_MAGIC && memcmp(marker, tenancy->seen, MARKER_SIZE) != 0) {
        start_watching(tenancy, marker, now);
        return TENANCY_RIVALS;
    }
    if (tenancy->looked_on_this_link)
        return tenancy->state;
    nanos patience = tenancy->state == TENANCY_RIVALS ? RIVAL_GONE_AFTER : LEFT_BEHIND_AFTER;
    bool still =
        ++tenancy->looks >= LOOKS_AT_A_STILL_MARKER && now - tenancy->seen_since >= patience;
    return still ? TENANCY_FREE : tenancy->state;
}

static enum tenancy_state next_state(struct tenancy *tenancy, const uint8_t *marker, nanos now)
{
    uint8_t own[MARKER_SIZE];
    own_marker(tenancy, own);
    if (memcmp(marker, own, BEAT) == 0)
        return TENANCY_OURS;
    if (tenancy->state == TENANCY_IN_DOUBT || tenancy->state == TENANCY_RIVALS)
        return watch_marker(tenancy, marker, now);
    bool left_by_us = !has_marked(tenancy) && get_be32(marker + 2) == tenancy->self->gateway;
    if (get_be16(marker) != MARKER_MAGIC || left_by_us)
        return TENANCY_FREE;
    /* A single command that has found a marker left behind need not watch it again. */
    if (tenancy->state == TENANCY_FREE && memcmp(marker, tenancy->seen, MARKER_SIZE) == 0)
        return TENANCY_FREE;
    start_watching(tenancy, marker, now);
    return TENANCY_IN_DOUBT;
}

enum tenancy_news tenancy_take_look(struct tenancy *tenancy, const uint8_t *bytes, nanos now)
{
    uint8_t marker[MARKER_SIZE];
    memcpy(marker, bytes, BEAT);
    marker[BEAT] = has_marked(tenancy) ? tenancy->beat : bytes[BEAT];
    enum tenancy_state before = tenancy->state, after = next_state(tenancy, marker, now);
    tenancy->state = after;
    tenancy->look_due = false;
    tenancy->looked_on_this_link = true;
    if ((before == TENANCY_RIVALS) != (after == TENANCY_RIVALS))
        return after == TENANCY_RIVALS ? NEWS_RIVAL_CAME : NEWS_RIVAL_LEFT;
    return before == TENANCY_OURS && after != TENANCY_OURS ? NEWS_MARKER_WIPED : NEWS_NONE;
}

bool tenancy_must_mark(const struct tenancy *tenancy)
{
    return tenancy->state == TENANCY_FREE && tenancy->self->stays;
}

void tenancy_plan_mark(struct tenancy *tenancy, struct job_list *jobs)
{
    uint8_t marker[MARKER_SIZE];
    own_marker(tenancy, marker);
    jobs_seek(jobs, MARKER_ADDRESS);
    for (size_t i = 0; i < MARKER_SIZE; i++)
        jobs_write(jobs, REG_RAM_PORTAL, 1, marker[i]);
    tenancy->state = TENANCY_MARKED;
}
