#include "gateway/engine/services/event_log.h"

#include "gateway/base/log.h"

#define SPACING (200 * MILLISECOND)
enum { BURST = 100 };

bool event_log_allows(struct event_log *log)
{
    if (throttle_allows(&log->throttle, BURST, SPACING))
        return true;
    if (log->throttle.left_out == 1)
        log_warning("too many %s to log each; some are only counted", log->events);
    ++*log->left_out;
    return false;
}
