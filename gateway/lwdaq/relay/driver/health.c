#include "gateway/lwdaq/relay/driver/health.h"

#include "gateway/base/text.h"

#define LENGTH_OF_TRIAL (5 * SECOND)

bool health_fail(struct health *health, const char *cause, const struct task *running, nanos now)
{
    bool begun = health->state == HEALTH_UNTRIED || health->state == HEALTH_WELL;
    health->state = HEALTH_FAILED;
    health->failed_at = now;
    text_format(health->cause, sizeof health->cause, "%s", cause);
    if (running)
        health->suspect = running;
    return begun;
}

bool health_answer(struct health *health, const struct task *work, nanos now)
{
    /* Work may have been on its way since before the failure, so only a check counts. */
    if (health->state == HEALTH_FAILED && !work)
        health->state = HEALTH_ON_TRIAL;
    if (health->state == HEALTH_UNTRIED)
        health->state = HEALTH_WELL;
    bool proven = work && (!health->suspect || work == health->suspect);
    if (health->state != HEALTH_ON_TRIAL || (!proven && now - health->failed_at < LENGTH_OF_TRIAL))
        return false;
    *health = (struct health){.state = HEALTH_WELL};
    return true;
}
