/* All the instruments and cycles at work, by number. */
#pragma once

#include "gateway/engine/measuring/requests.h"
#include "gateway/engine/services/services.h"

/* Those of `services->config`. They do nothing until they are first reviewed. */
struct lineup *lineup_new(const struct services *services);
void lineup_free(struct lineup *lineup);

/* Follows `services->config`, which was `old`. Whatever has not changed goes on undisturbed, and
 * requests go to whatever has the name now. Review them afterwards. */
void lineup_reconfigure(struct lineup *lineup, const struct config *old);

/* After a change of the links, the switches or the pause: of anything, or of one driver. */
void lineup_review(struct lineup *lineup);
void lineup_review_driver(struct lineup *lineup, uint16_t driver);

/* After a change of `switches.stopped`. */
void lineup_follow_run(struct lineup *lineup);

/* For the stop: refuses the requests that remain, and shows every channel as `stopped`. */
void lineup_close(struct lineup *lineup);

/* Has every device on the driver put to sleep. */
void lineup_settle_driver(struct lineup *lineup, uint16_t driver);

/* Gives the outputs that a head now holds to the channels that show them. */
void lineup_show_outputs(struct lineup *lineup, struct place place);

/* The rest take the number of an instrument or a cycle that exists. */

/* `asked` has bits of enum asked. `waiter` may be NULL, and may end before this returns. */
void lineup_request(struct lineup *lineup, uint32_t number, unsigned asked, struct waiter *waiter);

struct instrument_status lineup_status(const struct lineup *lineup, uint32_t number);
void lineup_look_at_image(struct lineup *lineup, uint32_t number);
