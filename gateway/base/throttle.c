#include "gateway/base/throttle.h"

#include <stdarg.h>
#include <stdio.h>

#include "gateway/base/log.h"
#include "proto/bytes.h"

#define SELDOM (600 * SECOND)

bool throttle_allows(struct throttle *throttle, unsigned burst, nanos spacing)
{
    nanos now = clock_now();
    if (throttle->spent_until <= now)
        throttle->left_out = 0;
    if (throttle->spent_until > now + (burst - 1) * spacing) {
        throttle->left_out++;
        return false;
    }
    throttle->spent_until = MAX(throttle->spent_until, now) + spacing;
    return true;
}

void warn_seldom(struct throttle *throttle, const char *format, ...)
{
    if (!throttle_allows(throttle, 1, SELDOM))
        return;
    char text[sizeof((struct log_event *)0)->text];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    log_warning("%s; more are only counted for a while", text);
}
