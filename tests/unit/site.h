/* Configurations from text, for the tests that need no adapter. */
#pragma once

#include <string.h>

#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "tests/unit/unit.h"

#define DRIVER "[driver d]\naddress = sim\n"
#define HEAD "[device head]\ndriver = d\nsocket = 4\nmodel = A2053\ndrift = no\nvalues = 20 21.5\n"
#define RTD "[instrument rtd]\ntype = thermometer\ndriver = d\nsocket = 4\nelements = 1 2\n"

static inline struct config *parse_with(const struct instrument_type *const *types,
                                        const char *text, struct diag *diag)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    *diag = (struct diag){.file = "a.conf"};
    return config_parse(text, strlen(text), &(struct catalogue){no_adapters, types, source_kinds},
                        diag);
}

static inline struct config *good_config(const char *text)
{
    struct diag diag;
    struct config *config = parse_with(instrument_types, text, &diag);
    if (!config)
        diag_print(&diag, stderr);
    diag_clear(&diag);
    return must(config);
}

static inline void expect_error_at(const char *text, unsigned line, const char *cause)
{
    struct diag diag;
    unsigned found = 0;
    assert_null(parse_with(instrument_types, text, &diag));
    const char *error = diag_first_error(&diag, &found);
    if (diag.errors != 1 || found != line || !strstr(error, cause))
        fail_msg("%s gave %zu errors, first at line %u: %s", text, diag.errors, found, error);
    diag_clear(&diag);
}
