/* The adapters, instrument types and commands of this build.
 *
 * The Makefile compiles only the chosen parts, and defines WITH_name as 1 or 0 for this file alone.
 * A part that is left out keeps its name here, so that whoever asks for it learns how to get it.
 * no_cameras.c does the same for the cameras. */
#include <string.h>

#include "cli/commands.h"
#include "gateway/config/adapter.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "proto/bytes.h"

/* Declared here, because an adapter's headers may need a library that is not installed. */
extern const struct adapter_kind modbus_adapter, can_adapter, shm_adapter, http_adapter,
    sedac_adapter, trx_adapter, epics_adapter, opcua_adapter, history_section;

#define ADD_ADAPTER(name) "make ADAPTERS=\"" ADAPTERS " " name "\""
#define ADD_OPCUA "make opcua-library && " ADD_ADAPTER("opcua")

static bool refuse_section(const struct key_input *input, void *field)
{
    return diag_error(input->diag, input->line, "%s", input->key->doc);
}

const struct key_type key_left_out = {.form = "", .parse = refuse_section};

#define ADAPTER_OR_REMEDY(part, kind, remedy)    \
    (WITH_##part ? &(kind)                       \
                 : &(const struct adapter_kind){ \
                       .name = #part,            \
                       .internal = true,         \
                       .keys = LEFT_OUT_KEYS("[" #part "]", "[" #part "]", remedy)})
#define ADAPTER(part, kind) ADAPTER_OR_REMEDY(part, kind, ADD_ADAPTER(#part))

static const struct adapter_kind *const adapters[] = {
    ADAPTER(modbus, modbus_adapter),   ADAPTER(can, can_adapter),
    ADAPTER(shm, shm_adapter),         ADAPTER(http, http_adapter),
    ADAPTER(sedac, sedac_adapter),     ADAPTER(trx, trx_adapter),
    ADAPTER(epics, epics_adapter),     ADAPTER_OR_REMEDY(opcua, opcua_adapter, ADD_OPCUA),
    ADAPTER(history, history_section), NULL,
};

const struct catalogue catalogue = {adapters, instrument_types, source_kinds};

#define COMMAND(part, word)                 \
    (WITH_##part ? &command_##word          \
                 : &(const struct command){ \
                       .name = #word, .summary = LEFT_OUT_SUMMARY, .help = ADD_ADAPTER(#part)})

const struct command *const commands[] = {
    &command_run,          &command_demo,          &command_check,         &command_pin,
    &command_acquire,      &command_analyse,       COMMAND(http, get),     COMMAND(http, watch),
    COMMAND(http, status), COMMAND(http, journal), COMMAND(http, history), COMMAND(http, ctl),
    COMMAND(shm, record),  &command_probe,         &command_selftest,      &command_export,
    &command_import,       COMMAND(can, can),      &command_reference,     NULL,
};

static const struct {
    const char *name;
    bool built;
    const char *remedy;
} export_formats[] = {
    {"modbus-csv", WITH_modbus, ADD_ADAPTER("modbus")},
    {"epics", WITH_modbus, ADD_ADAPTER("modbus")},
    {"dbc", WITH_can, ADD_ADAPTER("can")},
    {"opcua-csv", WITH_opcua, ADD_OPCUA},
};

static bool refuse(const char *what, const char *name, const char *remedy)
{
    failure("the %s '%s'" NOT_BUILT "%s", what, name, remedy);
    return true;
}

bool refuse_left_out(const struct command *command, const char *argument)
{
    if (!command->run)
        return refuse("command", command->name, command->help);
    for (size_t i = 0; command == &command_export && i < ARRAY_LEN(export_formats); i++)
        if (!export_formats[i].built && strcmp(argument, export_formats[i].name) == 0)
            return refuse("format", argument, export_formats[i].remedy);
    return false;
}

struct config *load_config(const char *path)
{
    struct diag diag = {.file = path};
    struct config *config = config_load(&catalogue, &diag);
    diag_print(&diag, stderr);
    return config;
}
