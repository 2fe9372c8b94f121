/* A driver's RAM. A page is allocated when something other than zero is first stored in it. */
#pragma once

#include "proto/driver.h"

enum { RAM_PAGE = 16384 };

struct ram {
    uint8_t *pages[RAM_BYTES / RAM_PAGE];
    uint32_t size;    /* a multiple of RAM_PAGE; addresses wrap at it */
    uint32_t address; /* moves on with each byte, and wraps */
    uint8_t recent;
    bool frozen; /* it keeps its old bytes, whatever is stored */
};

void ram_store(struct ram *ram, const uint8_t *bytes, size_t count);
void ram_load(struct ram *ram, uint8_t *bytes, size_t count);
/* It then holds zeros again. */
void ram_free(struct ram *ram);
