#include "adapters/opcua/nodes.h"

#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "proto/bytes.h"

#define UNITS_URI "http://www.opcfoundation.org/UA/units/un/cefact"

enum owner { OWNER_CHANNEL, OWNER_SOURCE, OWNER_DRIVER, OWNER_GATEWAY };

/* The standard's nodes that ours refer to. */
enum standard_node { NO_TYPE, ANALOG_ITEM, VARIABLE, PROPERTY, OBJECT, FOLDER, OBJECTS_FOLDER };

static const struct {
    UA_UInt32 id;
    const char *name;
} standard_nodes[] = {
    [ANALOG_ITEM] = {UA_NS0ID_ANALOGITEMTYPE, "AnalogItemType"},
    [VARIABLE] = {UA_NS0ID_BASEDATAVARIABLETYPE, "BaseDataVariableType"},
    [PROPERTY] = {UA_NS0ID_PROPERTYTYPE, "PropertyType"},
    [OBJECT] = {UA_NS0ID_BASEOBJECTTYPE, "BaseObjectType"},
    [FOLDER] = {UA_NS0ID_FOLDERTYPE, "FolderType"},
    [OBJECTS_FOLDER] = {UA_NS0ID_OBJECTSFOLDER, "Objects"},
};

/* An id is tried in this order. */
static const struct {
    enum owner owner;
    enum standard_node type;
    const char *suffix;
    const char *browse_name; /* NULL: the owner's name */
    const char *description;
    const UA_DataType *data_type;
} kinds[NODE_KINDS] = {
    [NODE_VALUE] = {OWNER_CHANNEL, ANALOG_ITEM, "", NULL, "", &UA_TYPES[UA_TYPES_DOUBLE]},
    [NODE_QUALITY] = {OWNER_CHANNEL, VARIABLE, ":quality", "quality", "The name of its quality",
                      &UA_TYPES[UA_TYPES_STRING]},
    [NODE_ALARM] = {OWNER_CHANNEL, VARIABLE, ":alarm", "alarm", "The name of its alarm",
                    &UA_TYPES[UA_TYPES_STRING]},
    [NODE_RANGE] = {OWNER_CHANNEL, PROPERTY, ":EURange", "EURange", "", &UA_TYPES[UA_TYPES_RANGE]},
    [NODE_UNIT] = {OWNER_CHANNEL, PROPERTY, ":EngineeringUnits", "EngineeringUnits", "",
                   &UA_TYPES[UA_TYPES_EUINFORMATION]},
    [NODE_INSTRUMENT] = {OWNER_SOURCE, OBJECT, "", NULL, ""},
    [NODE_ACQUIRE_METHOD] = {OWNER_SOURCE, NO_TYPE, ":Acquire", "Acquire",
                             "Measures, and returns when the readings are there"},
    [NODE_ACQUIRE] = {OWNER_SOURCE, VARIABLE, ":acquire", "acquire", "Write true to measure",
                      &UA_TYPES[UA_TYPES_BOOLEAN]},
    [NODE_BUSY] = {OWNER_SOURCE, VARIABLE, ":busy", "busy", "A requested measurement has not ended",
                   &UA_TYPES[UA_TYPES_BOOLEAN]},
    [NODE_DRIVER_STATE] = {OWNER_DRIVER, VARIABLE, ":state", NULL, "The link to this driver",
                           &UA_TYPES[UA_TYPES_STRING]},
    [NODE_INSTRUMENTS] = {OWNER_GATEWAY, FOLDER, ":instruments", "Instruments", ""},
    [NODE_COMPUTED] = {OWNER_GATEWAY, FOLDER, ":computed", "Computed", ""},
    [NODE_DRIVERS] = {OWNER_GATEWAY, FOLDER, ":drivers", "Drivers", ""},
};

bool node_id_text(const UA_NodeId *id, char text[OPCUA_ID_SIZE])
{
    const UA_String *given = &id->identifier.string;
    if (id->namespaceIndex != OPCUA_NAMESPACE || id->identifierType != UA_NODEIDTYPE_STRING ||
        !given->length || given->length >= OPCUA_ID_SIZE || memchr(given->data, 0, given->length))
        return false;
    memcpy(text, given->data, given->length);
    text[given->length] = '\0';
    return true;
}

static bool find_owner(const struct config *config, const char *name, struct opcua_node *node)
{
    switch (kinds[node->kind].owner) {
    case OWNER_CHANNEL:
        node->channel = config_find_channel(config, name);
        node->name = node->channel ? node->channel->name : NULL;
        break;
    case OWNER_SOURCE:
        node->source = config_find_source(config, name);
        node->name = node->source ? node->source->name : NULL;
        break;
    case OWNER_DRIVER:
        node->driver = config_find_driver(config, name);
        node->name = node->driver ? node->driver->name : NULL;
        break;
    case OWNER_GATEWAY:
        node->name = *name ? NULL : "";
    }
    return node->name;
}

/* The length of the id without this kind's suffix; or -1 if it does not end so. */
static int length_without_suffix(const char *id, size_t length, enum opcua_node_kind kind)
{
    size_t suffix = strlen(kinds[kind].suffix);
    return suffix <= length && memcmp(id + length - suffix, kinds[kind].suffix, suffix) == 0
               ? (int)(length - suffix)
               : -1;
}

size_t node_stem_length(const char *id)
{
    size_t length = strlen(id);
    for (enum opcua_node_kind kind = 0; kind < NODE_KINDS && memchr(id, ':', length);) {
        int stem = *kinds[kind].suffix ? length_without_suffix(id, length, kind) : -1;
        length = stem < 0 ? length : (size_t)stem;
        kind = stem < 0 ? kind + 1 : 0;
    }
    return length;
}

/* Tries the kinds from `first` on. */
static bool find_from(const struct config *config, enum opcua_node_kind first, const char *id,
                      struct opcua_node *node)
{
    char name[OPCUA_ID_SIZE];
    for (node->kind = first; node->kind < NODE_KINDS; node->kind++) {
        int length = length_without_suffix(id, strlen(id), node->kind);
        if (length < 0)
            continue;
        memcpy(name, id, (size_t)length);
        name[length] = '\0';
        if (find_owner(config, name, node))
            return true;
    }
    return false;
}

bool node_find(const struct config *config, const char *id, struct opcua_node *node)
{
    return find_from(config, 0, id, node);
}

static void check_id(const struct config *config, const char *id, unsigned line, struct diag *diag)
{
    struct opcua_node node;
    if (strlen(id) < OPCUA_ID_SIZE && node_find(config, id, &node) &&
        find_from(config, node.kind + 1, id, &node))
        diag_error(diag, line, "in OPC UA two nodes would have the id %s; rename one", id);
}

void nodes_check(const struct config *config, struct diag *diag)
{
    for (uint32_t i = 0; i < config->source_count; i++) {
        const struct source_config *source = config->sources[i];
        if (source->number != NO_NUMBER)
            check_id(config, source->name, source->section->line, diag);
        for (uint32_t j = 0; j < source->channel_count; j++)
            if (strchr(source->channels[j].name, ':'))
                check_id(config, source->channels[j].name, source->section->line, diag);
    }
}

struct opcua_attributes node_attributes(const struct opcua_node *node)
{
    enum opcua_node_kind kind = node->kind;
    const char *name = kinds[kind].browse_name ? kinds[kind].browse_name : node->name;
    return (struct opcua_attributes){
        .node_class = kinds[kind].data_type         ? UA_NODECLASS_VARIABLE
                      : kinds[kind].type == NO_TYPE ? UA_NODECLASS_METHOD
                                                    : UA_NODECLASS_OBJECT,
        .browse_name =
            UA_QUALIFIEDNAME(kinds[kind].type == PROPERTY ? 0 : OPCUA_NAMESPACE, (char *)name),
        .description = kind == NODE_VALUE        ? node->channel->description
                       : kind == NODE_INSTRUMENT ? node->source->type_name
                                                 : kinds[kind].description,
        .data_type = kinds[kind].data_type};
}

/* Values. */

static UA_StatusCode status_of(const struct channel *channel)
{
    static const UA_StatusCode codes[QUALITY_COUNT] = {
        [QUALITY_UNUSED] = UA_STATUSCODE_BADNODEIDUNKNOWN,
        [QUALITY_GOOD] = UA_STATUSCODE_GOOD,
        [QUALITY_WAITING] = UA_STATUSCODE_BADWAITINGFORINITIALDATA,
        [QUALITY_STALE] = UA_STATUSCODE_BADTIMEOUT,
        [QUALITY_LINK_DOWN] = UA_STATUSCODE_BADNOCOMMUNICATION,
        [QUALITY_NO_DEVICE] = UA_STATUSCODE_BADDEVICEFAILURE,
        [QUALITY_OUT_OF_RANGE] = UA_STATUSCODE_BADOUTOFRANGE,
        [QUALITY_NO_SIGNAL] = UA_STATUSCODE_BADSENSORFAILURE,
        [QUALITY_STOPPED] = UA_STATUSCODE_BADOUTOFSERVICE,
    };
    enum quality quality = status_quality(channel->status);
    if (channel_is_good(channel) || isnan(channel->value))
        return codes[quality];
    return quality == QUALITY_LINK_DOWN ? UA_STATUSCODE_UNCERTAINNOCOMMUNICATIONLASTUSABLEVALUE
                                        : UA_STATUSCODE_UNCERTAINLASTUSABLEVALUE;
}

/* The letters of the unit's UNECE code, packed as bytes; or -1. */
static UA_Int32 unit_id(const char *unit)
{
    static const char *const codes[][2] = {
        {"degC", "CEL"}, {"K", "KEL"},  {"V", "VLT"}, {"mV", "2Z"},    {"A", "AMP"},  {"mA", "4K"},
        {"ohm", "OHM"},  {"mm", "MMT"}, {"um", "4H"}, {"mrad", "C25"}, {"Hz", "HTZ"}, {"s", "SEC"},
    };
    UA_Int32 id = 0;
    for (size_t i = 0; i < ARRAY_LEN(codes); i++)
        for (const char *letter = codes[i][1]; *letter && strcmp(codes[i][0], unit) == 0; letter++)
            id = id << 8 | *letter;
    return id ? id : -1;
}

static UA_StatusCode show(const struct opcua_node *node, UA_DataValue *value, const void *content)
{
    return UA_Variant_setScalarCopy(&value->value, content, kinds[node->kind].data_type);
}

static UA_StatusCode show_text(const struct opcua_node *node, UA_DataValue *value, const char *text)
{
    UA_String string = UA_STRING((char *)text);
    return show(node, value, &string);
}

static UA_StatusCode read_channel(const struct channel *channel, const struct opcua_node *node,
                                  UA_DataValue *value)
{
    value->sourceTimestamp = UA_DATETIME_UNIX_EPOCH + channel->updated / 100;
    value->hasSourceTimestamp = true;
    if (node->kind == NODE_QUALITY)
        return show_text(node, value, quality_name(status_quality(channel->status)));
    if (node->kind == NODE_ALARM)
        return show_text(node, value, alarm_name(status_alarm(channel->status)));
    /* A Bad value is not sent, but the library refuses a client's deadband unless it has a type. */
    UA_StatusCode copied = show(node, value, &channel->value);
    return copied ? copied : status_of(channel);
}

UA_StatusCode node_read(const struct engine *engine, const struct opcua_node *node,
                        UA_DataValue *value)
{
    switch (node->kind) {
    case NODE_RANGE: {
        struct value_range range = display_range(node->channel);
        return show(node, value, &(UA_Range){range.low, range.high});
    }
    case NODE_UNIT: {
        UA_LocalizedText unit = UA_LOCALIZEDTEXT("", (char *)node->channel->unit);
        return show(
            node, value,
            &(UA_EUInformation){UA_STRING(UNITS_URI), unit_id(node->channel->unit), unit, unit});
    }
    case NODE_ACQUIRE:
    case NODE_BUSY:
        return show(node, value, &(UA_Boolean){engine_source(engine, node->source).requested});
    case NODE_DRIVER_STATE:
        return show_text(node, value,
                         driver_state_name(engine_driver(engine, node->driver->number).state));
    default:
        return read_channel(engine_channel(engine, node->channel->number), node, value);
    }
}

/* The tree. */

static bool is_wanted(const struct opcua_references *references, UA_Byte type, bool is_forward)
{
    return UA_ReferenceTypeSet_contains(&references->types, type) &&
           references->direction !=
               (is_forward ? UA_BROWSEDIRECTION_INVERSE : UA_BROWSEDIRECTION_FORWARD);
}

static void refer_to_standard(const struct opcua_references *references, UA_Byte type,
                              bool is_forward, enum standard_node target)
{
    UA_NodeId id = UA_NODEID_NUMERIC(0, standard_nodes[target].id);
    UA_QualifiedName name = UA_QUALIFIEDNAME(0, (char *)standard_nodes[target].name);
    if (is_wanted(references, type, is_forward))
        references->add(references->context, type, is_forward, &id, UA_QualifiedName_hash(&name));
}

static void refer_to(const struct opcua_references *references, UA_Byte type, bool is_forward,
                     struct opcua_node target)
{
    char text[OPCUA_ID_SIZE];
    if (!is_wanted(references, type, is_forward))
        return;
    text_format(text, sizeof text, "%s%s", target.name, kinds[target.kind].suffix);
    UA_NodeId id = UA_NODEID_STRING(OPCUA_NAMESPACE, text);
    UA_QualifiedName name = node_attributes(&target).browse_name;
    references->add(references->context, type, is_forward, &id, UA_QualifiedName_hash(&name));
}

static struct opcua_node channel_node(const struct channel_config *channel)
{
    return (struct opcua_node){NODE_VALUE, channel->name, .channel = channel};
}

static struct opcua_node source_node(const struct source_config *source)
{
    return (struct opcua_node){NODE_INSTRUMENT, source->name, .source = source};
}

static struct opcua_node folder_node(enum opcua_node_kind kind)
{
    return (struct opcua_node){kind, .name = ""};
}

/* Another node of the same owner. */
static struct opcua_node sibling(struct opcua_node node, enum opcua_node_kind kind)
{
    node.kind = kind;
    return node;
}

static UA_Byte reference_to_part(enum opcua_node_kind kind)
{
    return kinds[kind].type == PROPERTY ? UA_REFERENCETYPEINDEX_HASPROPERTY
                                        : UA_REFERENCETYPEINDEX_HASCOMPONENT;
}

static void list_parent(const struct opcua_node *node, const struct opcua_references *references)
{
    const UA_Byte organizes = UA_REFERENCETYPEINDEX_ORGANIZES, part = reference_to_part(node->kind);
    enum owner owner = kinds[node->kind].owner;
    if (owner == OWNER_GATEWAY)
        refer_to_standard(references, organizes, false, OBJECTS_FOLDER);
    else if (owner == OWNER_DRIVER)
        refer_to(references, organizes, false, folder_node(NODE_DRIVERS));
    else if (node->kind == NODE_INSTRUMENT)
        refer_to(references, organizes, false, folder_node(NODE_INSTRUMENTS));
    else if (node->kind != NODE_VALUE)
        refer_to(references, part, false,
                 sibling(*node, owner == OWNER_SOURCE ? NODE_INSTRUMENT : NODE_VALUE));
    else if (node->channel->source->number == NO_NUMBER)
        refer_to(references, organizes, false, folder_node(NODE_COMPUTED));
    else
        refer_to(references, part, false, source_node(node->channel->source));
}

static void list_channels(const struct source_config *source, UA_Byte type,
                          const struct opcua_references *references)
{
    for (uint32_t i = 0; i < source->channel_count; i++)
        refer_to(references, type, true, channel_node(&source->channels[i]));
}

static void list_folder(const struct config *config, enum opcua_node_kind folder,
                        const struct opcua_references *references)
{
    const UA_Byte organizes = UA_REFERENCETYPEINDEX_ORGANIZES;
    if (!is_wanted(references, organizes, true))
        return;
    for (uint32_t i = 0; folder == NODE_DRIVERS && i < config->driver_span; i++) {
        const struct driver_config *driver = config->drivers[i];
        if (driver)
            refer_to(references, organizes, true,
                     (struct opcua_node){NODE_DRIVER_STATE, driver->name, .driver = driver});
    }
    for (uint32_t i = 0; i < config->source_count; i++) {
        const struct source_config *source = config->sources[i];
        if (folder == NODE_INSTRUMENTS && source->number != NO_NUMBER)
            refer_to(references, organizes, true, source_node(source));
        else if (folder == NODE_COMPUTED && source->number == NO_NUMBER)
            list_channels(source, organizes, references);
    }
}

static void list_parts(const struct opcua_node *node, const struct opcua_references *references)
{
    if (node->kind == NODE_INSTRUMENT)
        list_channels(node->source, UA_REFERENCETYPEINDEX_HASCOMPONENT, references);
    for (enum opcua_node_kind part = 0; part < NODE_KINDS; part++)
        if (part != node->kind && kinds[part].owner == kinds[node->kind].owner)
            refer_to(references, reference_to_part(part), true, sibling(*node, part));
}

void node_list_references(const struct config *config, const struct opcua_node *node,
                          const struct opcua_references *references)
{
    /* The library needs the type of each node that it lists, whichever way a client browses. */
    struct opcua_references both_ways = *references;
    both_ways.direction = UA_BROWSEDIRECTION_BOTH;
    if (kinds[node->kind].type != NO_TYPE)
        refer_to_standard(&both_ways, UA_REFERENCETYPEINDEX_HASTYPEDEFINITION, true,
                          kinds[node->kind].type);
    list_parent(node, references);
    if (kinds[node->kind].type == FOLDER)
        list_folder(config, node->kind, references);
    else if (node->kind == NODE_VALUE || node->kind == NODE_INSTRUMENT)
        list_parts(node, references);
}

void node_list_folders(const struct opcua_references *references)
{
    for (enum opcua_node_kind kind = NODE_INSTRUMENTS; kind < NODE_KINDS; kind++)
        refer_to(references, UA_REFERENCETYPEINDEX_ORGANIZES, true, folder_node(kind));
}
