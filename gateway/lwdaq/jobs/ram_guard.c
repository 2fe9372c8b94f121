#include "gateway/lwdaq/jobs/ram_guard.h"

#include "proto/bytes.h"

enum {
    ORIGIN = 256,                            /* where a list's address 0 goes */
    FIRST_MARKER = ORIGIN - RAM_MARKER_SIZE, /* a marker that must last for the whole list */
    SPARE = FIRST_MARKER - RAM_MARKER_SIZE,  /* for the marker of jobs that store nothing */
};

/* The registers that a list sets once and then relies on. */
static const uint8_t latched_registers[] = {REG_DEVICE_ADDRESS, REG_DEVICE_TYPE, REG_DEVICE_ELEMENT,
                                            REG_CLAMP};

/* Of one driver. A span is the jobs from a move of its pointer to the marker that follows. */
struct ram_pointer {
    uint8_t driver;
    enum { BETWEEN_SPANS, IN_SPAN, BETWEEN_ADJOINING_FETCHES } state;
    uint32_t actual;  /* where the driver's pointer should be */
    uint32_t nominal; /* the same in the addresses of the original list */
    const struct job *latched[ARRAY_LEN(latched_registers)];
};

struct guarded_copy {
    const struct job *job, *end;
    struct job_list out;
    uint32_t *serial;
    bool guards_second;
    struct ram_pointer pointers[2];
};

static void emit(struct guarded_copy *copy, const struct ram_pointer *pointer, struct job job)
{
    job.driver = pointer->driver;
    jobs_append(&copy->out, job);
}

static void seek(struct guarded_copy *copy, struct ram_pointer *pointer, uint32_t address)
{
    emit(copy, pointer,
         (struct job){.kind = DO_WRITE, .address = REG_DATA_ADDRESS, .width = 4, .value = address});
    pointer->actual = address;
}

static uint32_t write_marker(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    /* An odd factor makes every byte differ from one marker to the next, and repeats none. */
    uint32_t marker = ++*copy->serial * 0x9e3779b1u;
    emit(copy, pointer, (struct job){.kind = DO_WRITE_MARKER, .value = marker});
    pointer->actual += RAM_MARKER_SIZE;
    pointer->state = BETWEEN_SPANS;
    return marker;
}

static void read_marker(struct guarded_copy *copy, const struct ram_pointer *pointer,
                        uint32_t marker)
{
    emit(copy, pointer, (struct job){.kind = DO_READ_MARKER, .value = marker});
}

static void close_span(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    if (pointer->state == BETWEEN_SPANS)
        return;
    uint32_t address = pointer->actual, marker = write_marker(copy, pointer);
    seek(copy, pointer, address);
    read_marker(copy, pointer, marker);
}

/* Where the driver's next jobs store: SPARE if they do not before the next fetch, and 0 if there
 * are none. */
static uint32_t next_store(const struct guarded_copy *copy, const struct ram_pointer *pointer)
{
    uint32_t nominal = pointer->nominal, address = 0;
    for (const struct job *job = copy->job; job < copy->end; job++) {
        if (job->driver != pointer->driver)
            continue;
        if (job->kind == DO_FETCH)
            break;
        if (job->stored)
            return ORIGIN + nominal;
        nominal = job_writes(job, REG_DATA_ADDRESS) ? job->value : nominal;
        address = job->kind == DO_RUN || job->kind == DO_READ ? SPARE : address;
    }
    return address;
}

/* A reset just before the pointer is set leaves no trace, so the registers are set again. */
static void open_span(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    uint32_t address = next_store(copy, pointer);
    if (!address)
        return;
    seek(copy, pointer, address);
    pointer->state = IN_SPAN;
    for (size_t i = 0; i < ARRAY_LEN(pointer->latched); i++)
        if (pointer->latched[i] && !job_writes(copy->job, latched_registers[i]))
            emit(copy, pointer, *pointer->latched[i]);
}

static bool adjoins_next_fetch(const struct guarded_copy *copy, const struct ram_pointer *pointer)
{
    const struct job *next = copy->job + 1;
    return next + 1 < copy->end && next->driver == pointer->driver &&
           job_writes(next, REG_DATA_ADDRESS) && next->value == pointer->nominal &&
           next[1].kind == DO_FETCH;
}

static void copy_fetch(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    uint32_t from = ORIGIN + pointer->nominal, to = from + copy->job->value;
    pointer->nominal += copy->job->value;
    /* A marker that directly follows the bytes checks their reading too. */
    if (pointer->state == IN_SPAN && pointer->actual == to) {
        uint32_t marker = write_marker(copy, pointer);
        seek(copy, pointer, from);
        emit(copy, pointer, *copy->job);
        read_marker(copy, pointer, marker);
        return;
    }
    if (pointer->state != BETWEEN_ADJOINING_FETCHES) {
        close_span(copy, pointer);
        seek(copy, pointer, from);
    }
    emit(copy, pointer, *copy->job);
    pointer->actual = to;
    pointer->state = BETWEEN_ADJOINING_FETCHES;
    if (!adjoins_next_fetch(copy, pointer))
        close_span(copy, pointer);
}

static void copy_seek(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    pointer->nominal = copy->job->value;
    uint32_t address = next_store(copy, pointer);
    if (address >= ORIGIN && address != pointer->actual)
        close_span(copy, pointer);
}

static void copy_job(struct guarded_copy *copy, struct ram_pointer *pointer)
{
    const struct job *job = copy->job;
    if (pointer->state == BETWEEN_SPANS)
        open_span(copy, pointer);
    emit(copy, pointer, *job);
    pointer->actual += job->stored;
    pointer->nominal += job->stored;
    for (size_t i = 0; i < ARRAY_LEN(pointer->latched); i++)
        if (job_writes(job, latched_registers[i]))
            pointer->latched[i] = job;
}

static void copy_all(struct guarded_copy *copy)
{
    struct ram_pointer *first = &copy->pointers[0], *second = &copy->pointers[1];
    for (; copy->job < copy->end; copy->job++) {
        struct ram_pointer *pointer = copy->job->driver == first->driver ? first : second;
        /* The second driver only drives a light source, so the step ends on the first one's relay.
         */
        if (pointer == first)
            close_span(copy, second);
        pointer->driver = copy->job->driver;
        if (pointer == second && !copy->guards_second)
            emit(copy, pointer, *copy->job);
        else if (job_writes(copy->job, REG_DATA_ADDRESS))
            copy_seek(copy, pointer);
        else if (copy->job->kind == DO_FETCH)
            copy_fetch(copy, pointer);
        else
            copy_job(copy, pointer);
    }
    close_span(copy, second);
    close_span(copy, first);
}

/* The first marker shows that the RAM worked from the start, and that no restart wiped it between
 * two spans. */
void ram_guard_add(struct job_list *list, bool guards_second, uint32_t *serial)
{
    if (!list->count)
        return;
    struct guarded_copy copy = {.job = list->jobs,
                                .end = list->jobs + list->count,
                                .out = {.result_length = list->result_length,
                                        .at = list->at,
                                        .left_awake = list->left_awake},
                                .serial = serial,
                                .guards_second = guards_second,
                                .pointers[0].driver = list->jobs[0].driver};
    struct ram_pointer *pointer = &copy.pointers[0];
    seek(&copy, pointer, FIRST_MARKER);
    uint32_t first_marker = write_marker(&copy, pointer);
    if (next_store(&copy, pointer) == ORIGIN)
        pointer->state = IN_SPAN;
    copy_all(&copy);
    seek(&copy, pointer, FIRST_MARKER);
    read_marker(&copy, pointer, first_marker);
    jobs_free(list);
    *list = copy.out;
}

bool ram_guard_passed(const struct job_list *list)
{
    for (const struct job *job = list->jobs; job < list->jobs + list->count; job++)
        if (job->kind == DO_READ_MARKER && get_be32(job->found) != job->value)
            return false;
    return true;
}
