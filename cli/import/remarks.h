/* What an import has to say. Each kind of remark is made once, at its first line and with a count,
 * so that a habit of the whole script does not bury the one step that needs a look. */
#pragma once

#include "gateway/base/alloc.h"
#include "gateway/base/diag.h"
#include "gateway/base/name_index.h"

/* Zeroed, it is empty. */
struct remarks {
    struct arena arena;
    struct name_index kinds;
    struct remark *first, *last;
};

/* Remarks are of one kind if `kind` is the same, or with NULL if their text is. Always false. */
bool remarks_add(struct remarks *remarks, enum diag_level level, unsigned line, const char *kind,
                 const char *format, ...) __attribute__((format(printf, 5, 6)));

#define remark_warning(remarks, line, ...) \
    remarks_add(remarks, DIAG_WARNING, line, NULL, __VA_ARGS__)
#define remark_note(remarks, line, ...) remarks_add(remarks, DIAG_NOTE, line, NULL, __VA_ARGS__)

/* Moves them to `diag`. */
void remarks_finish(struct remarks *remarks, struct diag *diag);
