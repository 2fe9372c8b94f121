#include "gateway/base/alloc.h"

#include <event2/event.h>
#include <malloc.h>
#include <stdalign.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "proto/bytes.h"

enum { FIRST_BLOCK = 2048, MAX_BLOCK = 256 * 1024, ALIGNMENT = 8 };

struct arena_block {
    struct arena_block *next;
    size_t used, size;
    alignas(ALIGNMENT) char bytes[];
};

void *must(void *pointer)
{
    if (!pointer) {
        fputs("lwgate: out of memory\n", stderr);
        abort();
    }
    return pointer;
}

void *xmalloc(size_t size)
{
    return must(malloc(size ? size : 1));
}

void must_watch(struct event *event)
{
    must(event_add(event, NULL) == 0 ? event : NULL);
}

void *xcalloc(size_t count, size_t size)
{
    return must(calloc(count ? count : 1, size ? size : 1));
}

/* calloc writes the zeros into memory that has been used before. The kernel gives them for free. */
void *xcalloc_sparse(size_t count, size_t size)
{
    char *table = xcalloc(count, size);
    size_t page = (size_t)sysconf(_SC_PAGESIZE), lead = -(uintptr_t)table % page;
    if (count * size >= lead + page)
        madvise(table + lead, (count * size - lead) / page * page, MADV_DONTNEED);
    return table;
}

void *xrealloc(void *old, size_t count, size_t size)
{
    return must(reallocarray(old, count ? count : 1, size));
}

char *xstrdup(const char *text)
{
    return must(strdup(text));
}

char *xasprintf(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return must(length < 0 ? NULL : text);
}

static void *resize(void *old, size_t size)
{
    return xrealloc(old, size, 1);
}

/* Otherwise libevent would leave out the bytes, header or timer that it had no memory for. This
 * runs before main, since libevent wants it before any other call. */
__attribute__((constructor)) static void set_libevent_allocator(void)
{
    event_set_mem_functions(xmalloc, resize, free);
}

struct memory_stream {
    char **text;
    size_t *length, size;
};

static ssize_t write_to_memory(void *context, const char *bytes, size_t count)
{
    struct memory_stream *stream = context;
    if (*stream->length + count >= stream->size) {
        stream->size = 2 * (*stream->length + count);
        *stream->text = xrealloc(*stream->text, stream->size, 1);
    }
    memcpy(*stream->text + *stream->length, bytes, count);
    *stream->length += count;
    (*stream->text)[*stream->length] = '\0';
    return (ssize_t)count;
}

static int close_memory_stream(void *context)
{
    free(context);
    return 0;
}

FILE *xmemstream(char **text, size_t *length)
{
    struct memory_stream *stream = NEW(struct memory_stream);
    *stream = (struct memory_stream){.size = 1};
    stream->text = text;
    stream->length = length;
    *text = xcalloc(1, 1);
    *length = 0;
    return must(fopencookie(
        stream, "w",
        (cookie_io_functions_t){.write = write_to_memory, .close = close_memory_stream}));
}

void arena_reserve(struct arena *arena, size_t size)
{
    struct arena_block *block = xcalloc(1, sizeof *block + size);
    block->size = size;
    block->next = arena->blocks;
    arena->blocks = block;
}

void *arena_alloc(struct arena *arena, size_t count, size_t size)
{
    size_t wanted = (count * size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    struct arena_block *block = arena->blocks;
    if (!block || block->size - block->used < wanted) {
        size_t usual = block ? MIN(block->size * 2, MAX_BLOCK) : FIRST_BLOCK;
        arena_reserve(arena, MAX(usual, wanted));
        block = arena->blocks;
    }
    block->used += wanted;
    return block->bytes + block->used - wanted;
}

char *arena_text(struct arena *arena, const char *text, size_t length)
{
    return memcpy(arena_alloc(arena, length + 1, 1), text, length);
}

char *arena_printf(struct arena *arena, const char *format, ...)
{
    char usual[128];
    va_list arguments;
    va_start(arguments, format);
    size_t size = (size_t)vsnprintf(usual, sizeof usual, format, arguments) + 1;
    va_end(arguments);
    if (size <= sizeof usual)
        return arena_text(arena, usual, size - 1);

    char *text = arena_alloc(arena, size, 1);
    va_start(arguments, format);
    vsnprintf(text, size, format, arguments);
    va_end(arguments);
    return text;
}

void arena_free(struct arena *arena)
{
    while (arena->blocks) {
        struct arena_block *block = arena->blocks;
        arena->blocks = block->next;
        free(block);
    }
}

void heap_trim(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

void heap_keep_freed(void)
{
#ifdef __GLIBC__
    mallopt(M_MMAP_THRESHOLD, 8 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#endif
}
