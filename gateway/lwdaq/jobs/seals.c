#include "gateway/lwdaq/jobs/seals.h"

#include <stdlib.h>

#include "proto/bytes.h"

enum {
    ORIGIN = 256,                /* where a list's address 0 goes */
    CANARY = ORIGIN - SEAL_SIZE, /* a seal that must last for the whole list */
    SPARE = CANARY - SEAL_SIZE,  /* for the seal of jobs that store nothing */
};

/* The registers that a list sets once and then relies on. */
static const uint8_t lasting_registers[] = {REG_DEVICE_ADDRESS, REG_DEVICE_TYPE, REG_DEVICE_ELEMENT,
                                            REG_CLAMP};

/* One driver. A passage is the jobs from a move of its pointer to the seal that follows. */
struct track {
    uint8_t driver;
    enum { BETWEEN_PASSAGES, IN_PASSAGE, BETWEEN_ADJOINING_FETCHES } state;
    uint32_t pointer; /* where it should be */
    uint32_t sought;  /* where the list believes that it is */
    const struct job *lasting[ARRAY_LEN(lasting_registers)];
};

struct sealer {
    const struct job *job, *end;
    struct job_list out;
    uint32_t *serial;
    struct track tracks[2];
};

static void emit(struct sealer *sealer, const struct track *track, struct job job)
{
    job.driver = track->driver;
    jobs_append(&sealer->out, job);
}

static void seek(struct sealer *sealer, struct track *track, uint32_t address)
{
    emit(sealer, track,
         (struct job){.kind = DO_WRITE, .address = REG_DATA_ADDRESS, .width = 4, .value = address});
    track->pointer = address;
}

static uint32_t write_seal(struct sealer *sealer, struct track *track)
{
    /* An odd factor makes every byte differ from one seal to the next, and repeats none. */
    uint32_t seal = ++*sealer->serial * 0x9e3779b1u;
    emit(sealer, track, (struct job){.kind = DO_WRITE_SEAL, .value = seal});
    track->pointer += SEAL_SIZE;
    track->state = BETWEEN_PASSAGES;
    return seal;
}

static void read_seal(struct sealer *sealer, const struct track *track, uint32_t seal)
{
    emit(sealer, track, (struct job){.kind = DO_READ_SEAL, .value = seal});
}

static void close_passage(struct sealer *sealer, struct track *track)
{
    if (track->state == BETWEEN_PASSAGES)
        return;
    uint32_t address = track->pointer, seal = write_seal(sealer, track);
    seek(sealer, track, address);
    read_seal(sealer, track, seal);
}

/* Where the driver's next jobs store: SPARE if they do not before the next fetch, and 0 if there
 * are none. */
static uint32_t next_store(const struct sealer *sealer, const struct track *track)
{
    uint32_t sought = track->sought, address = 0;
    for (const struct job *job = sealer->job; job < sealer->end; job++) {
        if (job->driver != track->driver)
            continue;
        if (job->kind == DO_FETCH)
            break;
        if (job->stored)
            return ORIGIN + sought;
        sought = job_writes(job, REG_DATA_ADDRESS) ? job->value : sought;
        address = job->kind == DO_RUN || job->kind == DO_READ ? SPARE : address;
    }
    return address;
}

/* A reset just before the pointer is set leaves no trace, so the registers are set again. */
static void open_passage(struct sealer *sealer, struct track *track)
{
    uint32_t address = next_store(sealer, track);
    if (!address)
        return;
    seek(sealer, track, address);
    track->state = IN_PASSAGE;
    for (size_t i = 0; i < ARRAY_LEN(track->lasting); i++)
        if (track->lasting[i] && !job_writes(sealer->job, lasting_registers[i]))
            emit(sealer, track, *track->lasting[i]);
}

static bool adjoins_next_fetch(const struct sealer *sealer, const struct track *track)
{
    const struct job *next = sealer->job + 1;
    return next + 1 < sealer->end && next->driver == track->driver &&
           job_writes(next, REG_DATA_ADDRESS) && next->value == track->sought &&
           next[1].kind == DO_FETCH;
}

static void take_fetch(struct sealer *sealer, struct track *track)
{
    uint32_t from = ORIGIN + track->sought, to = from + sealer->job->value;
    track->sought += sealer->job->value;
    /* A seal that directly follows the bytes vouches for their reading too. */
    if (track->state == IN_PASSAGE && track->pointer == to) {
        uint32_t seal = write_seal(sealer, track);
        seek(sealer, track, from);
        emit(sealer, track, *sealer->job);
        read_seal(sealer, track, seal);
        return;
    }
    if (track->state != BETWEEN_ADJOINING_FETCHES) {
        close_passage(sealer, track);
        seek(sealer, track, from);
    }
    emit(sealer, track, *sealer->job);
    track->pointer = to;
    track->state = BETWEEN_ADJOINING_FETCHES;
    if (!adjoins_next_fetch(sealer, track))
        close_passage(sealer, track);
}

static void take_seek(struct sealer *sealer, struct track *track)
{
    track->sought = sealer->job->value;
    uint32_t address = next_store(sealer, track);
    if (address >= ORIGIN && address != track->pointer)
        close_passage(sealer, track);
}

static void take_job(struct sealer *sealer, struct track *track)
{
    const struct job *job = sealer->job;
    if (track->state == BETWEEN_PASSAGES)
        open_passage(sealer, track);
    emit(sealer, track, *job);
    track->pointer += job->stored;
    track->sought += job->stored;
    for (size_t i = 0; i < ARRAY_LEN(track->lasting); i++)
        if (job_writes(job, lasting_registers[i]))
            track->lasting[i] = job;
}

static void take_all(struct sealer *sealer)
{
    struct track *first = &sealer->tracks[0], *second = &sealer->tracks[1];
    for (; sealer->job < sealer->end; sealer->job++) {
        struct track *track = sealer->job->driver == first->driver ? first : second;
        /* The second driver only lends a light, so the step ends on the first one's relay. */
        if (track == first)
            close_passage(sealer, second);
        track->driver = sealer->job->driver;
        if (job_writes(sealer->job, REG_DATA_ADDRESS))
            take_seek(sealer, track);
        else if (sealer->job->kind == DO_FETCH)
            take_fetch(sealer, track);
        else
            take_job(sealer, track);
    }
    close_passage(sealer, second);
    close_passage(sealer, first);
}

/* The canary shows that the RAM worked from the start, and that no restart wiped it between two
 * passages. */
void jobs_seal(struct job_list *list, uint32_t *serial)
{
    if (!list->count)
        return;
    struct sealer sealer = {.job = list->jobs,
                            .end = list->jobs + list->count,
                            .serial = serial,
                            .tracks[0].driver = list->jobs[0].driver};
    struct track *track = &sealer.tracks[0];
    seek(&sealer, track, CANARY);
    uint32_t canary = write_seal(&sealer, track);
    if (next_store(&sealer, track) == ORIGIN)
        track->state = IN_PASSAGE;
    take_all(&sealer);
    seek(&sealer, track, CANARY);
    read_seal(&sealer, track, canary);
    free(list->jobs);
    list->jobs = sealer.out.jobs;
    list->count = sealer.out.count;
    list->capacity = sealer.out.capacity;
}

bool seals_hold(const struct job_list *list)
{
    for (const struct job *job = list->jobs; job < list->jobs + list->count; job++)
        if (job->kind == DO_READ_SEAL && get_be32(job->found) != job->value)
            return false;
    return true;
}
