#include "gateway/engine/counts.h"

#define OF_PART(part, field, text) COUNTER_NAMED(#field, struct engine_counts, part.field, text)

const struct counter engine_counters[] = {
    OF_PART(measurements, acquisitions, "Measurements that gave readings, good or not"),
    OF_PART(measurements, failed_acquisitions, "Measurements that began and gave none"),
    OF_PART(measurements, missed_blocks, "Blocks of fast channels that were not measured"),
    COUNTER(struct engine_counts, stale_readings, "Readings that outlived their max_age"),
    OF_PART(operations, quiet_log_lines, "Events left out of the log, as too many came"),
    OF_PART(operations, operations, "Operations that were accepted"),
    OF_PART(operations, refused_operations, "Operations that were refused at once"),
    OF_PART(operations, failed_operations, "Accepted operations that did not end as done"),
    COUNTER(struct engine_counts, reloads, "Configurations taken on SIGHUP"),
    COUNTER(struct engine_counts, refused_reloads, "Configurations refused on SIGHUP"),
    COUNTER(struct engine_counts, state_write_failures, "Failures to write the state folder"),
    {0},
};
