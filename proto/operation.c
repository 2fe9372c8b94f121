#include "proto/operation.h"

#include "proto/bytes.h"

struct operation operation_from_words(const uint16_t words[OPERATION_WORDS])
{
    return (struct operation){
        .kind = words[0],
        .target = words[1],
        .device = words[2],
        .job = words[3],
        .type = (uint8_t)(words[4] >> 8),
        .element = (uint8_t)words[4],
        .value = words[5],
        .delay = (uint32_t)words[6] << 16 | words[7],
        .count = (uint32_t)words[8] << 16 | words[9],
        .flags = words[10],
        .settle_ms = words[11],
    };
}

void operation_to_words(const struct operation *operation, uint16_t words[OPERATION_WORDS])
{
    words[0] = operation->kind;
    words[1] = operation->target;
    words[2] = operation->device;
    words[3] = operation->job;
    words[4] = (uint16_t)(operation->type << 8 | operation->element);
    words[5] = operation->value;
    words[6] = (uint16_t)(operation->delay >> 16);
    words[7] = (uint16_t)operation->delay;
    words[8] = (uint16_t)(operation->count >> 16);
    words[9] = (uint16_t)operation->count;
    words[10] = operation->flags;
    words[11] = operation->settle_ms;
}

const char *operation_name(unsigned kind)
{
    static const char *const names[] = {"unknown",        "acquire",  "job",    "read-register",
                                        "write-register", "read-ram", "power",  "run",
                                        "outputs",        "analog",   "service"};
    return names[kind < ARRAY_LEN(names) ? kind : 0];
}

const char *result_name(enum result_code code)
{
    static const char *const names[] = {"idle",        "done",        "pending",
                                        "bad-request", "not-allowed", "link-down",
                                        "timed-out",   "busy",        "not-good"};
    return (unsigned)code < ARRAY_LEN(names) ? names[code] : "unknown";
}
