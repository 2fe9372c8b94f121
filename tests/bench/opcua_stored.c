/* opcua_stored CHANNELS: the textbook use of open62541, with every node stored. It says when the
 * nodes are there, and stays until its input ends. It opens no port. */
#include <open62541/plugin/log_stdout.h>
#include <open62541/server.h>
#include <open62541/server_config_default.h>
#include <stdio.h>
#include <stdlib.h>

enum { CHANNELS_IN_INSTRUMENT = 6 };

static UA_StatusCode add_instrument(UA_Server *server, char *name)
{
    return UA_Server_addObjectNode(
        server, UA_NODEID_STRING(1, name), UA_NODEID_NUMERIC(0, UA_NS0ID_OBJECTSFOLDER),
        UA_NODEID_NUMERIC(0, UA_NS0ID_ORGANIZES), UA_QUALIFIEDNAME(1, name),
        UA_NODEID_NUMERIC(0, UA_NS0ID_BASEOBJECTTYPE), UA_ObjectAttributes_default, NULL, NULL);
}

/* The type brings EURange with it. */
static UA_StatusCode add_channel(UA_Server *server, char *instrument, char *name)
{
    UA_VariableAttributes value = UA_VariableAttributes_default, unit = value;
    UA_Double number = 20;
    UA_EUInformation degrees = {.displayName = UA_LOCALIZEDTEXT("", "degC")};
    value.dataType = UA_TYPES[UA_TYPES_DOUBLE].typeId;
    UA_Variant_setScalar(&value.value, &number, &UA_TYPES[UA_TYPES_DOUBLE]);
    UA_Variant_setScalar(&unit.value, &degrees, &UA_TYPES[UA_TYPES_EUINFORMATION]);
    UA_StatusCode status = UA_Server_addVariableNode(
        server, UA_NODEID_STRING(1, name), UA_NODEID_STRING(1, instrument),
        UA_NODEID_NUMERIC(0, UA_NS0ID_HASCOMPONENT), UA_QUALIFIEDNAME(1, name),
        UA_NODEID_NUMERIC(0, UA_NS0ID_ANALOGITEMTYPE), value, NULL, NULL);
    return status |
           UA_Server_addVariableNode(server, UA_NODEID_NUMERIC(1, 0), UA_NODEID_STRING(1, name),
                                     UA_NODEID_NUMERIC(0, UA_NS0ID_HASPROPERTY),
                                     UA_QUALIFIEDNAME(0, "EngineeringUnits"),
                                     UA_NODEID_NUMERIC(0, UA_NS0ID_PROPERTYTYPE), unit, NULL, NULL);
}

int main(int argc, char **argv)
{
    UA_ServerConfig config = {.logging = UA_Log_Stdout_new(UA_LOGLEVEL_ERROR)};
    UA_StatusCode status = UA_ServerConfig_setDefault(&config);
    UA_Server *server = UA_Server_newWithConfig(&config);
    char instrument[32], name[64];
    for (long i = 0; argc == 2 && i < strtol(argv[1], NULL, 10); i++) {
        snprintf(instrument, sizeof instrument, "t%ld", i / CHANNELS_IN_INSTRUMENT);
        snprintf(name, sizeof name, "%s.%ld", instrument, i % CHANNELS_IN_INSTRUMENT);
        if (i % CHANNELS_IN_INSTRUMENT == 0)
            status |= add_instrument(server, instrument);
        status |= add_channel(server, instrument, name);
    }
    puts(UA_StatusCode_name(status));
    fflush(stdout);
    getchar();
    UA_Server_delete(server);
    return 0;
}
