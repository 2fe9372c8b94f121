/* Beacons tell clients that the server is there. A client hardly searches for a name that has long
 * been missing, until beacons are new or off their rhythm. */
#pragma once

#include "adapters/epics/service.h"

struct beacons;

struct beacons *beacons_start(struct service *service);
void beacons_stop(struct beacons *beacons);

/* Begins the rhythm anew, as a server does that has just started. */
void beacons_hurry(struct beacons *beacons);
