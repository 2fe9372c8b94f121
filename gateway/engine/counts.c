#include "gateway/engine/counts.h"

#define OF_MEASUREMENTS(field, text) \
    COUNTER_NAMED(#field, struct engine_counts, measurements.field, text)
#define OF_OPERATIONS(field, text) \
    COUNTER_NAMED(#field, struct engine_counts, operations.field, text)

const struct counter engine_counters[] = {
    OF_MEASUREMENTS(acquisitions, "Measurements that gave readings, good or not"),
    OF_MEASUREMENTS(failed_acquisitions, "Measurements that began and gave none"),
    OF_MEASUREMENTS(missed_blocks, "Blocks of fast channels that were not measured"),
    OF_MEASUREMENTS(repeated_steps, "Steps run again, as a head may have lost power"),
    COUNTER(struct engine_counts, stale_readings, "Readings that outlived their max_age"),
    OF_OPERATIONS(quiet_log_lines, "Events left out of the log, as too many came"),
    OF_OPERATIONS(operations, "Operations that were accepted"),
    OF_OPERATIONS(refused_operations, "Operations that were refused at once"),
    OF_OPERATIONS(failed_operations, "Accepted operations that did not end as done"),
    COUNTER(struct engine_counts, reloads, "Configurations taken on SIGHUP"),
    COUNTER(struct engine_counts, refused_reloads, "Configurations refused on SIGHUP"),
    COUNTER(struct engine_counts, state_write_failures, "Failures to write the state folder"),
    {0},
};
