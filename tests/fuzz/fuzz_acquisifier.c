/* An Acquisifier script. Whatever it holds, the result has only drivers, templates, instruments
 * and a cycle. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "cli/import/import.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    struct diag diag = {.file = "script"};
    char *text =
        import_acquisifier((const char *)data, size,
                           &(struct catalogue){no_adapters, instrument_types, source_kinds}, &diag);
    assert(!text == (diag.errors > 0));
    for (const char *at = text; at && (at = strstr(at, "\n[")); at++)
        assert(strncmp(at, "\n[driver ", 9) == 0 || strncmp(at, "\n[instrument ", 13) == 0 ||
               strncmp(at, "\n[cycle ", 8) == 0 || strncmp(at, "\n[template ", 11) == 0);
    free(text);
    diag_clear(&diag);
    return 0;
}
