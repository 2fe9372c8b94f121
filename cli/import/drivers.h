/* The drivers that a script's addresses and sockets name. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "gateway/base/alloc.h"
#include "gateway/base/name_index.h"

struct imported_relay {
    const char *address;
    uint32_t base_in_force; /* a socket without a base goes to the driver last pointed at */
    bool is_crate;          /* some step gives it a base */
};

struct imported_driver {
    struct imported_driver *next;
    const char *name;
    const struct imported_relay *relay;
    uint32_t base;       /* 0: none */
    unsigned power_line; /* of the first step that switches its power, or 0 */
    bool switched_on, switched_off;
    bool may_mean_any; /* it is switched at the makers' default address, which no step set */
    bool used;         /* by a step that is carried over */
};

/* Zeroed, it is empty. */
struct driver_list {
    struct arena arena;
    struct name_index relays, drivers;
    struct imported_driver *first, *last;
};

struct plug {
    struct imported_driver *driver; /* NULL if it cannot be read */
    const char *fault;              /* then why not */
    const char *socket;             /* its number alone */
    bool inherits_base;
};

/* `socket` is such as 3 or 00E00000:3. */
struct plug drivers_find(struct driver_list *list, const char *address, const char *socket);

void driver_print(const struct imported_driver *driver, FILE *out);
void drivers_free(struct driver_list *list);

/* A copy in which all but letters, digits and `punctuation` are underscores. */
char *plain_name(struct arena *arena, const char *text, const char *punctuation);
