/* The contents of one run's data segment. The writer keeps its own copy of all that it must
 * remember, and reads the segment only to see whether it has been damaged. */
#pragma once

#include "adapters/shm/lib/view.h"
#include "gateway/channels/channels.h"
#include "gateway/lwdaq/instruments/fast_block.h"

struct shm_writer;

/* Lays out a segment. `config` must outlive every call but writer_end and writer_free. */
struct shm_writer *writer_new(const struct config *config, uint32_t run);
void writer_free(struct shm_writer *writer);
size_t writer_size(const struct shm_writer *writer);

/* Whether `config` has the MAP, definitions and units of this segment. The run can then go on, and
 * writer_adopt puts `config` in the place of the earlier one. */
bool writer_fits(const struct shm_writer *writer, const struct config *config);
void writer_adopt(struct shm_writer *writer, const struct config *config);

/* Fills zeroed memory: the state is `starting`, every number unused and every block invalid. */
void writer_begin(struct shm_writer *writer, void *base);

/* Readers see a reading at once, and those that sleep after writer_announce_change. */
void writer_put_reading(struct shm_writer *writer, uint32_t number, const struct channel *channel);
void writer_announce_change(struct shm_writer *writer);

/* Writes the next block, after `skipped` that never were. `bursts` has an entry for each fast
 * channel; one of another slot makes that channel's block invalid. */
void writer_put_block(struct shm_writer *writer, int64_t slot, uint32_t skipped,
                      const struct fast_block *bursts);

void writer_put_driver(struct shm_writer *writer, uint32_t number, enum driver_state state);

/* Renews the heartbeat, and derives the IPC states from the engine's health bits. */
void writer_put_heartbeat(struct shm_writer *writer, uint16_t health);
void writer_announce_second(struct shm_writer *writer);
void writer_announce_reconfiguration(struct shm_writer *writer);

/* Ends the run and wakes every reader. `error` is 0 if a new configuration takes over. */
void writer_end(struct shm_writer *writer, uint32_t error);

/* Inspects the header and the next few hundred channels. False if they are not as we left them. */
bool writer_verify(struct shm_writer *writer);
