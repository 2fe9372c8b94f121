/* The RAM guard proves that a driver ran a list of jobs as it was sent, and that the bytes read are
 * the ones that those jobs stored.
 *
 * A driver's registers cannot be read back, and a reset clears them with no sign. But the RAM
 * pointer can be followed: it rises by one for each byte stored or read, and a reset sends it to 0.
 * So the jobs start with the pointer elsewhere, and a marker, four bytes never used before, is
 * written wherever they leave it. If the marker is then found where it belongs, the driver was not
 * reset, each job stored all its bytes, and the RAM works. */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"

enum { RAM_MARKER_SIZE = 4 };

/* Replaces a finished list by a copy with markers, whose RAM addresses are moved up. Where a marker
 * goes depends on the jobs that follow it, so the builder cannot add them. `serial` counts them.
 * The driver of a light source, if that is another, gets markers only with `guards_second`. */
void ram_guard_add(struct job_list *list, bool guards_second, uint32_t *serial);

/* After the list has run. True also if it has no markers. */
bool ram_guard_passed(const struct job_list *list);
