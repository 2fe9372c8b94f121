/* Finds objects by name. A zeroed index is empty. Names are borrowed. */
#pragma once

#include <stddef.h>

struct name_index {
    struct name_slot *slots;
    size_t count, capacity;
};

/* Returns NULL. If the name is taken, changes nothing and returns the object that has it. */
void *name_index_add(struct name_index *index, const char *name, void *object);
void *name_index_find(const struct name_index *index, const char *name);
void name_index_free(struct name_index *index);
