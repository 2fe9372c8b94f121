/* The nodes of our namespace: their ids, their tree and their values. Nothing is stored for a node.
 * Its id is the name of its owner and a suffix, so it means the same after any reload. */
#pragma once

#include <open62541/server.h>

#include "gateway/engine/engine.h"

#define OPCUA_NAMESPACE_URI "urn:lwgate"
#define OPCUA_ID_PREFIX "ns=2;s="

enum { OPCUA_NAMESPACE = 2, OPCUA_ID_SIZE = 4 * MAX_NAME };

enum opcua_node_kind {
    NODE_VALUE,
    NODE_QUALITY,
    NODE_ALARM,
    NODE_RANGE,
    NODE_UNIT,
    NODE_INSTRUMENT, /* or any other source that has a number */
    NODE_ACQUIRE_METHOD,
    NODE_ACQUIRE,
    NODE_BUSY,
    NODE_DRIVER_STATE,
    NODE_INSTRUMENTS, /* the folders */
    NODE_COMPUTED,
    NODE_DRIVERS,
    NODE_KINDS
};

/* It points into the configuration, so it does not outlast a callback. */
struct opcua_node {
    enum opcua_node_kind kind;
    const char *name; /* of its owner; "" for a folder */
    union {
        const struct channel_config *channel;
        const struct source_config *source;
        const struct driver_config *driver;
    };
};

/* The texts are borrowed. */
struct opcua_attributes {
    UA_NodeClass node_class;
    UA_QualifiedName browse_name;
    const char *description;
    const UA_DataType *data_type; /* of a variable */
};

/* Copies the text of an id. False if it cannot be one of ours. */
bool node_id_text(const UA_NodeId *id, char text[OPCUA_ID_SIZE]);

/* The length of the part that all ids of one owner begin with. A name may itself end like a suffix,
 * so this can be less than the name's. */
size_t node_stem_length(const char *id);

/* Reports names that would give two nodes one id. */
void nodes_check(const struct config *config, struct diag *diag);

bool node_find(const struct config *config, const char *id, struct opcua_node *node);
struct opcua_attributes node_attributes(const struct opcua_node *node);

/* Returns the status, and fills in the value and its source time. */
UA_StatusCode node_read(const struct engine *engine, const struct opcua_node *node,
                        UA_DataValue *value);

/* Which references to list, and who gets them. `type` is a UA_REFERENCETYPEINDEX. */
struct opcua_references {
    UA_ReferenceTypeSet types;
    UA_BrowseDirection direction;
    void (*add)(void *context, UA_Byte type, bool is_forward, const UA_NodeId *target,
                UA_UInt32 name_hash);
    void *context;
};

void node_list_references(const struct config *config, const struct opcua_node *node,
                          const struct opcua_references *references);

/* Those from the standard's Objects folder to our folders. */
void node_list_folders(const struct opcua_references *references);
