/* The clients' TCP connections, which EPICS calls circuits. */
#pragma once

#include "adapters/epics/service.h"

struct circuits;

/* Listens, and sets the service's tcp_port. NULL, with an error in `diag`, if it cannot. */
struct circuits *circuits_open(struct service *service, struct diag *diag);
void circuits_close(struct circuits *circuits);

void circuits_follow_reload(struct circuits *circuits);
uint32_t circuits_count(const struct circuits *circuits);
