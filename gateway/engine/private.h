/* Shared by the files of this folder:
 *   engine.c       what adapters read          control.c     start, reload and stop
 *   acquisition.c  an instrument's schedule    publish.c     readings and qualities into channels
 *   callers.c      requesters and results      operations.c  the eight operations
 *   switches.c     what operators have set     buses.c       opening and closing adapters */
#pragma once

#include "gateway/engine/control.h"
#include "gateway/engine/operations.h"
#include "gateway/instruments/instrument.h"
#include "gateway/relay/relays.h"

TAILQ_HEAD(caller_list, caller);

/* Of one caller on one driver. It is lost when other work may have run in the middle of it. */
enum sequence { SEQUENCE_NONE, SEQUENCE_KEPT, SEQUENCE_LOST };

struct caller {
    struct engine *engine;
    const struct adapter_config *bus;
    void (*finished)(void *);
    void *context;
    bool abandoned; /* freed by its owner while its task ran */

    struct operation operation;
    enum result_code code;
    char cause[160];
    uint8_t *bytes;
    size_t length;
    struct image *image; /* holds the result instead of `bytes` */

    uint8_t sequences[MAX_DRIVERS];
    nanos kept_until; /* as promised by its last `keep` */

    struct task task;
    struct caller_list *list; /* that it waits in, or NULL */
    TAILQ_ENTRY(caller) entry;
    enum result_code outcome; /* to be announced */
};

/* Those who wait for one measurement. */
struct audience {
    struct caller_list callers;
    bool anyone;
    bool triggered; /* a trigger has no caller to tell of a failure */
};

struct instrument {
    struct engine *engine;
    const struct instrument_config *config; /* NULL for an unused number */
    void *state;
    struct task task;
    nanos due;                       /* of the next periodic measurement */
    nanos rest_until;                /* after measurements that broke off */
    unsigned breaks;                 /* in a row */
    int64_t slot;                    /* of a fast channel's next block */
    struct measurement *measurement; /* the one under way */
    struct audience waiting, served;
    struct image *image;
    const char *cause;
    bool missed;  /* stale, since a trigger's measurement did not take place */
    bool settled; /* its devices have been put to sleep since the start */
};

struct engine_counts {
    uint64_t acquisitions, failed_acquisitions, missed_blocks, stale_readings, quiet_log_lines;
    uint64_t operations, refused_operations, failed_operations;
    uint64_t reloads, refused_reloads, state_write_failures;
};

/* What operators have set. */
struct switches {
    bool stopped;
    struct driver_switches drivers[MAX_DRIVERS];
    bool saving, unsaved, save_failed;
    struct caller_list in_save, in_next_save;
};

/* Allows a burst of log lines, and then a few a second. */
struct log_budget {
    nanos spent_until;
    bool told;
};

struct engine {
    struct loop *loop;
    struct engine_options options;
    struct config *config;
    struct simulation *simulation;
    struct relays *relays;
    struct channel_table *channels;
    struct status_log *status_log; /* NULL unless it serves */
    struct instrument *instruments;
    struct switches switches;
    TAILQ_HEAD(, observer) observers;
    struct bus buses[MAX_ADAPTERS];
    size_t bus_count;

    nanos started;
    bool paused;
    size_t measurements; /* under way */
    struct timer *announce_timer;
    struct caller_list ended; /* whose `finished` is yet to be called */
    struct log_budget status_budget, operation_log, switch_log;
    struct engine_counts counts;
    struct counter_set counter_set;
};

#define NOTIFY(engine, callback, ...)                                   \
    do {                                                                \
        struct observer *observer_;                                     \
        TAILQ_FOREACH (observer_, &(engine)->observers, entry)          \
            if (observer_->callback)                                    \
                observer_->callback(observer_->context, ##__VA_ARGS__); \
    } while (0)

#define FOR_INSTRUMENTS(each, engine)                                                  \
    for (struct instrument * (each) = (engine)->instruments;                           \
         (each) < (engine)->instruments + (engine)->config->instrument_span; (each)++) \
        if ((each)->config)

/* engine.c */
bool engine_may_log(struct engine *engine, struct log_budget *budget);

/* control.c; each for the instruments on one driver */
void engine_review_driver(struct engine *engine, uint16_t driver);
void engine_settle_devices(struct engine *engine, uint16_t driver);

/* acquisition.c */
void instrument_init(struct instrument *instrument, struct engine *engine,
                     const struct instrument_config *config);
void instrument_free(struct instrument *instrument);
/* Brings its channels and its place in the queue in line with the links and switches. */
void instrument_review(struct instrument *instrument);
/* Has its devices put to sleep, unless that has been done since the start. */
void instrument_settle(struct instrument *instrument);
/* `caller` may be NULL. */
void instrument_request(struct instrument *instrument, struct caller *caller);
/* QUALITY_GOOD, or why it cannot be measured now. */
enum quality instrument_obstacle(const struct instrument *instrument, const char **cause);

/* publish.c */
/* Returns whether every channel is good. */
bool publish_readings(struct instrument *instrument, const struct step *step, nanos measured);
void publish_quality(struct instrument *instrument, enum quality quality);
/* Turns its good channels stale. */
void publish_missed(struct instrument *instrument);
void publish_outputs(struct engine *engine, struct place place);
enum quality expired_reading_quality(void *context, const struct source_config *source);

/* callers.c */
void caller_wait_in(struct caller *caller, struct caller_list *list);
/* Ends a pending operation. Its owner hears of it on the next turn of the loop. */
void caller_end(struct caller *caller, enum result_code code, const char *cause);
void announce_ended_callers(void *context);
/* Ends its sequences, but for that of one driver or NO_DRIVER. */
void caller_release(struct caller *caller, unsigned except);

/* operations.c */
enum result_code operation_refusal(const struct engine *engine, enum access access,
                                   const struct operation *operation, const char **cause);
/* Starts the caller's operation, which has passed that check. */
enum result_code operation_run(struct caller *caller, const char **cause);
void operation_describe(const struct config *config, const struct operation *operation, char *text,
                        size_t size);
enum result_code result_of_step(enum step_outcome outcome);

/* switches.c */
/* Outputs as the configuration has them; then whatever `text` says of the names that it has. */
void switches_restore(struct engine *engine, const char *text);
char *switches_print(struct engine *engine);
bool switches_load(struct engine *engine, struct diag *diag);
/* Writes them to the state folder, if there is one, and then ends `caller`, which may be NULL. */
void switches_save(struct engine *engine, struct caller *caller);

/* buses.c */
/* Makes the open adapters those of `config`, or on failure leaves them as they were. */
bool buses_follow(struct engine *engine, struct config *config, struct diag *diag);
void buses_close(struct engine *engine);
