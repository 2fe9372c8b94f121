/* Any bytes as a table of instruments: it is refused with a cause, or each row has a name. */
#include <assert.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "gateway/base/spreadsheet.h"
#include "gateway/base/text.h"
#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "tests/fuzz/fuzz.h"

/* Those columns open the file that they name, and a made-up path must never be opened. */
static bool may_name_a_file(const uint8_t *data, size_t size)
{
    struct spreadsheet *sheet = spreadsheet_open((const char *)data, size);
    if (!sheet)
        return false;
    char *end = sheet->text;
    for (const char *next = sheet->text; *next; next++)
        if (*next != '"')
            *end++ = *next;
    *end = '\0';
    bool found = strcasestr(sheet->text, "file") || strcasestr(sheet->text, "calib");
    spreadsheet_close(sheet);
    return found;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_kind *const adapters[] = {NULL};
    if (may_name_a_file(data, size))
        return 0;
    int fd = memfd_create("table", 0);
    ssize_t written = write(fd, data, size);
    assert(written == (ssize_t)size);
    char site[200];
    text_format(site, sizeof site,
                "[driver d]\naddress = sim\n[template air]\ntype = thermometer\ndriver = d\n"
                "[instruments]\ntemplate = air\ntable = /proc/self/fd/%d\n",
                fd);
    struct diag diag = {.file = "fuzz.conf"};
    struct config *config = config_parse(
        site, strlen(site), &(struct catalogue){adapters, instrument_types, source_kinds}, &diag);
    assert(!config == (diag.errors > 0));
    for (uint32_t i = 0; config && i < config->source_count; i++)
        assert(*config->sources[i]->name);
    diag_clear(&diag);
    config_release(config);
    close(fd);
    return 0;
}
