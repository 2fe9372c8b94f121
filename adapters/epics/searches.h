/* Answers the UDP searches by which clients find the server of a name. */
#pragma once

#include "adapters/epics/service.h"

struct searches;

/* Each reports in `diag` if the port cannot be had. */
bool searches_can_open(const struct adapter_config *section, struct diag *diag);
struct searches *searches_open(struct service *service, struct diag *diag);

void searches_close(struct searches *searches);
