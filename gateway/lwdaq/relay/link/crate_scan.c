#include "gateway/lwdaq/relay/link/crate_scan.h"

#include "gateway/base/text.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "proto/driver.h"

enum { USUAL_BASES = (1 << 24) / BASE_STEP, MAX_BASES = USUAL_BASES + KEY_MAX_ITEMS };

struct scanner {
    struct link *link;
    struct crate_scan *scan;
    uint32_t bases[MAX_BASES];
    uint8_t ids[MAX_BASES], last;
    size_t count;
    bool asked, finished;
};

static void on_opened(void *context)
{
    struct scanner *scanner = context;
    scanner->scan->relay_version = link_relay_version(scanner->link);
}

static void on_batch_done(void *context, void *tag)
{
    ((struct scanner *)context)->finished = true;
}

static void on_progressed(void *context)
{
    struct scanner *scanner = context;
    if (link_state(scanner->link) != LINK_OPEN || scanner->asked)
        return;
    scanner->asked = true;
    for (size_t i = 0; i < scanner->count; i++) {
        link_write_wide(scanner->link, REG_BASE, 4, scanner->bases[i]);
        link_read(scanner->link, REG_HARDWARE_ID, &scanner->ids[i]);
    }
    link_write_wide(scanner->link, REG_BASE, 4, 0);
    link_commit(scanner->link, REG_HARDWARE_ID, &scanner->last, 0, NULL);
    link_flush(scanner->link);
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct scanner *scanner = context;
    text_format(scanner->scan->failure, sizeof scanner->scan->failure, "%s", cause);
    scanner->finished = true;
}

static void on_silence(void *context)
{
    on_failed(context, FAULT_TIMEOUT,
              "the relay accepts the connection but does not answer; another client may have it");
}

/* A driver on its own ignores the base, and so answers the same at each. */
static void summarize(const struct scanner *scanner, struct crate_scan *scan)
{
    bool same_everywhere = true;
    for (size_t i = 1; i < scanner->count; i++) {
        same_everywhere &= scanner->ids[i] == scanner->ids[0];
        if (is_driver_id(scanner->ids[i]) && scan->driver_count < DRIVERS_IN_CRATE)
            scan->bases[scan->driver_count++] = scanner->bases[i];
    }
    scan->is_crate = !same_everywhere;
    scan->interface_id = scanner->ids[0];
    if (same_everywhere)
        scan->driver_count = is_driver_id(scanner->ids[0]);
}

bool crate_scan_run(struct loop *loop, const struct relay_config *relay,
                    const struct integer_list *more_bases, struct crate_scan *scan)
{
    static const struct link_events events = {on_opened, on_batch_done, on_progressed, on_failed};
    struct link_context shared = {.loop = loop};
    struct scanner scanner = {.scan = scan};
    *scan = (struct crate_scan){0};
    for (; scanner.count < USUAL_BASES; scanner.count++)
        scanner.bases[scanner.count] = (uint32_t)scanner.count * BASE_STEP;
    for (size_t i = 0; i < more_bases->count; i++)
        if (more_bases->items[i] >= USUAL_BASES * BASE_STEP)
            scanner.bases[scanner.count++] = more_bases->items[i];

    struct timer *timer = timer_new(loop, on_silence, &scanner);
    timer_after(timer, SILENCE_MEANS_DOWN);
    scanner.link = link_new(&shared, &events, &scanner);
    link_open(scanner.link, relay);
    while (!scanner.finished)
        loop_turn(loop);
    link_free(scanner.link);
    timer_free(timer);
    summarize(&scanner, scan);
    return !*scan->failure;
}
