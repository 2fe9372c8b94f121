/* The heap. Every size is bounded before it gets here, so running out ends the process. That holds
 * for libevent's allocations too. */
#pragma once

#include <stddef.h>
#include <stdio.h>

/* Returns `pointer`, or aborts if a library's allocation gave NULL. */
void *must(void *pointer) __attribute__((returns_nonnull));

void *xmalloc(size_t size) __attribute__((returns_nonnull));
struct event;

/* Calls event_add, and aborts if the kernel has no memory for it. The socket would otherwise never
 * be read again. */
void must_watch(struct event *event);

void *xcalloc(size_t count, size_t size) __attribute__((returns_nonnull));
/* The same, for a large table that is mostly never written: those pages cost no memory. */
void *xcalloc_sparse(size_t count, size_t size) __attribute__((returns_nonnull));
void *xrealloc(void *old, size_t count, size_t size) __attribute__((returns_nonnull));
char *xstrdup(const char *text) __attribute__((returns_nonnull));
char *xasprintf(const char *format, ...) __attribute__((returns_nonnull, format(printf, 1, 2)));

/* Like open_memstream, but aborts when memory runs out instead of silently losing text. */
FILE *xmemstream(char **text, size_t *length) __attribute__((returns_nonnull));

#define NEW(type) ((type *)xcalloc(1, sizeof(type)))

/* Returns freed memory to the system, where the C library does not do so by itself. */
void heap_trim(void);

/* Keeps freed memory from now on, for a short run that asks for large blocks again and again. */
void heap_keep_freed(void);

/* Many small zeroed objects that are freed together. A zeroed arena is empty. */
struct arena {
    struct arena_block *blocks;
    struct arena *short_lived; /* for objects that its owner frees sooner than the rest; or NULL */
};

static inline struct arena *arena_short_lived(struct arena *arena)
{
    return arena->short_lived ? arena->short_lived : arena;
}

/* Starts a new block of this size, for the objects that follow. */
void arena_reserve(struct arena *arena, size_t size);
void *arena_alloc(struct arena *arena, size_t count, size_t size) __attribute__((returns_nonnull));
char *arena_text(struct arena *arena, const char *text, size_t length);
char *arena_printf(struct arena *arena, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void arena_free(struct arena *arena);
