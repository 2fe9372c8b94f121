/* dump: every frame by its meaning. It sends nothing. */
#include <time.h>

#include "adapters/can/describe.h"
#include "adapters/can/host/actions.h"

/* The file's names belong to its own hub's frames, and to no other hub's. */
static const struct config *names_for(const struct can_host *host,
                                      const struct can_message *message)
{
    struct hlp_route route;
    hlp_decode_route(message, &route);
    return route.node == host->target.node && !route.via ? host->config : NULL;
}

int can_dump(struct can_call *call)
{
    if (!can_host_connect(&call->host))
        return EXIT_FAILED;
    for (uint32_t done = 0; !call->count || done < call->count;) {
        struct can_message message;
        enum reception reception = can_host_receive(&call->host, &message, NEVER);
        if (reception == BROKEN)
            return EXIT_FAILED;
        if (reception == SILENCE)
            continue;
        char text[DESCRIPTION_SIZE], clock[16];
        nanos now = clock_unix();
        struct tm local;
        strftime(clock, sizeof clock, "%T", localtime_r(&(time_t){(time_t)(now / SECOND)}, &local));
        describe_frame(&message, names_for(&call->host, &message), text);
        printf("%s.%03d %s\n", clock, (int)(now % SECOND / MILLISECOND), text);
        if (fflush(stdout) != 0)
            return EXIT_FAILED;
        done++;
    }
    return EXIT_OK;
}
