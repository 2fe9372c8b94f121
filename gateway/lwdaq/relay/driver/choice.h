/* Which task starts next on a driver, given its reservation and the other drivers that tasks need.
 * `all` holds every driver, by number. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"

/* Ends the reservation and the requests that have waited too long. */
void choice_expire(struct driver *driver, struct instant *instant);

/* NULL if nothing is due. A task for two drivers may start only once it holds their claim. */
struct task *choice_next(struct driver *driver, struct driver *const *all, struct instant *instant);
