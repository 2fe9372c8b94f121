/* A stored node would take about 1 kB, and a channel has five. So a node is made each time that the
 * library asks for it, and freed when the library lets go of it.
 *
 * No monitored item is sampled, since sampling 48,000 of them takes a good part of a core and can
 * miss a status. The library reads a node again when it is written to, so each change is passed on
 * as a write that does nothing. */
#include <stdlib.h>
#include <string.h>

#include "adapters/opcua/server.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define POLL_PERIOD (500 * MILLISECOND) /* of the standard's variables, such as CurrentTime */

enum {
    BUCKETS = 1 << 15,
    CHANGES_PER_TURN = 2000,
    BUCKETS_PER_TURN = 512,
    NODE_ITEMS_PER_SESSION = 8, /* a node takes this many items, times the limit on sessions */
    /* The standard takes a level from 200 up as healthy, and one from 2 up as degraded. */
    LEVEL_HEALTHY = 255,
    LEVEL_LINK_DOWN = 150,
    LEVEL_GAVE_WAY = 100,
};

/* What must outlast a node that is monitored: the head of the library's list of its items. */
struct monitored_node {
    struct monitored_node *next;
    UA_MonitoredItem *items;
    uint32_t further_items; /* besides the first */
    char id[];
};

struct opcua_nodestore {
    LIST_ENTRY(opcua_nodestore) entry;
    struct opcua_server *server;
    UA_Nodestore standard; /* the library's own, with the nodes of the other namespaces */
    struct feed *feed;
    struct observer observer;
    struct timer *backlog, *poll;
    bool is_notifying;
    struct made_node *folders[NODE_KINDS]; /* those that the present request has listed */
    size_t next_bucket; /* to tell of a reload; BUCKETS when all have been told */
    /* By the hash of the id's stem, so that one bucket has all nodes of a channel. */
    struct monitored_node *buckets[BUCKETS];
};

struct made_node {
    UA_Node node;
    struct opcua_nodestore *store;
    struct opcua_node meaning;
    bool is_removed; /* by a reload; it lasts while it is monitored, and has no `meaning` */
    UA_MonitoredItem *items_at_first;
    UA_LocalizedTextListEntry display_name, description;
    char id[OPCUA_ID_SIZE];
};

/* The library passes its own store's context to the three functions that we replace. */
static LIST_HEAD(, opcua_nodestore) stores = LIST_HEAD_INITIALIZER(stores);

static struct opcua_nodestore *store_of(const void *standard_context)
{
    struct opcua_nodestore *store = LIST_FIRST(&stores);
    while (store->standard.context != standard_context)
        store = LIST_NEXT(store, entry);
    return store;
}

static struct monitored_node **bucket_of(struct opcua_nodestore *store, const char *id)
{
    return &store->buckets[(hash_bytes(HASH_START, id, node_stem_length(id)) >> 16) % BUCKETS];
}

/* The link to it, which is NULL if the node is not monitored. */
static struct monitored_node **find_monitored(struct opcua_nodestore *store, const char *id)
{
    struct monitored_node **link = bucket_of(store, id);
    while (*link && strcmp((*link)->id, id) != 0)
        link = &(*link)->next;
    return link;
}

static void keep_items(struct opcua_nodestore *store, const char *id, UA_MonitoredItem *items)
{
    struct monitored_node **link = find_monitored(store, id), *monitored = *link;
    if (!monitored) {
        monitored = *link = xcalloc(1, sizeof *monitored + strlen(id) + 1);
        memcpy(monitored->id, id, strlen(id) + 1);
    }
    monitored->items = items;
    if (!items) {
        *link = monitored->next;
        free(monitored);
    }
}

/* To drop an item, the library goes through all others of its node. With tens of thousands there,
 * the end of one subscription would hold the loop for minutes. This is called just before an item
 * joins its node, and just after it has left. */
static void on_item_changed(UA_Server *library, const UA_NodeId *session, void *session_context,
                            const UA_NodeId *id, void *context, UA_UInt32 attribute,
                            UA_Boolean is_removed)
{
    const UA_ServerConfig *config = UA_Server_getConfig(library);
    struct opcua_server *server = config->context;
    char text[OPCUA_ID_SIZE];
    sessions_note_item(server->sessions);
    struct monitored_node *monitored =
        node_id_text(id, text) ? *find_monitored(server->nodestore, text) : NULL;
    if (!monitored)
        return;
    if (is_removed) {
        monitored->further_items -= monitored->further_items > 0;
    } else if (++monitored->further_items >= NODE_ITEMS_PER_SESSION * config->maxSessions) {
        server->refuses_item = true;
        server->counts.repeated_items++;
        opcua_log_refusal(server, "%s has too many monitored items; let it monitor each node once",
                          text);
    }
}

/* Making nodes. */

const struct opcua_node *nodestore_node(const UA_NodeId *id, const void *context)
{
    const struct made_node *made = context;
    return id->namespaceIndex == OPCUA_NAMESPACE && !made->is_removed ? &made->meaning : NULL;
}

static UA_StatusCode read_value(UA_Server *library, const UA_NodeId *session, void *session_context,
                                const UA_NodeId *id, void *context, UA_Boolean wants_time,
                                const UA_NumericRange *range, UA_DataValue *value)
{
    const struct made_node *made = context;
    if (made->is_removed)
        return UA_STATUSCODE_BADNODEIDUNKNOWN;
    if (range)
        return UA_STATUSCODE_BADINDEXRANGENODATA;
    UA_StatusCode status = node_read(made->store->server->engine, &made->meaning, value);
    if (UA_StatusCode_isBad(status))
        return status;
    value->hasValue = true;
    value->hasStatus = status != UA_STATUSCODE_GOOD;
    value->status = status;
    return UA_STATUSCODE_GOOD;
}

static UA_StatusCode write_value(UA_Server *library, const UA_NodeId *session,
                                 void *session_context, const UA_NodeId *id, void *context,
                                 const UA_NumericRange *range, const UA_DataValue *value)
{
    const struct made_node *made = context;
    if (made->store->is_notifying)
        return UA_STATUSCODE_GOOD;
    return range ? UA_STATUSCODE_BADINDEXRANGENODATA
                 : requests_write(made->store->server->requests, &made->meaning, value);
}

/* The library's own function for this compares each new target with all the others. */
static void add_reference(void *context, UA_Byte type, bool is_forward, const UA_NodeId *target,
                          UA_UInt32 name_hash)
{
    UA_NodeHead *head = context;
    size_t at = 0;
    while (at < head->referencesSize && (head->references[at].referenceTypeIndex != type ||
                                         head->references[at].isInverse == is_forward))
        at++;
    if (at == head->referencesSize) {
        head->references =
            xrealloc(head->references, ++head->referencesSize, sizeof *head->references);
        head->references[at] =
            (UA_NodeReferenceKind){.referenceTypeIndex = type, .isInverse = !is_forward};
    }
    UA_NodeReferenceKind *list = &head->references[at];
    size_t count = list->targetsSize++;
    if ((count & (count - 1)) == 0)
        list->targets.array =
            xrealloc(list->targets.array, MAX(2 * count, 1), sizeof *list->targets.array);
    list->targets.array[count].targetNameHash = name_hash;
    if (UA_NodePointer_copy(UA_NodePointer_fromNodeId(target),
                            &list->targets.array[count].targetId) != UA_STATUSCODE_GOOD)
        must(NULL);
}

static void set_attributes(struct made_node *made, const struct opcua_attributes *attributes)
{
    UA_NodeHead *head = &made->node.head;
    made->display_name.localizedText.text = attributes->browse_name.name;
    made->description.localizedText.text = UA_STRING((char *)attributes->description);
    *head = (UA_NodeHead){.nodeId = UA_NODEID_STRING(OPCUA_NAMESPACE, made->id),
                          .nodeClass = attributes->node_class,
                          .browseName = attributes->browse_name,
                          .displayName = &made->display_name,
                          .description = &made->description,
                          .context = made,
                          .constructed = true,
                          .monitoredItems = made->items_at_first};
    if (head->nodeClass == UA_NODECLASS_METHOD)
        made->node.methodNode.executable = made->node.methodNode.async = true;
    if (head->nodeClass != UA_NODECLASS_VARIABLE)
        return;
    UA_VariableNode *variable = &made->node.variableNode;
    bool is_writable = !made->is_removed && node_takes_requests(&made->meaning);
    variable->dataType = attributes->data_type->typeId;
    variable->valueRank = UA_VALUERANK_SCALAR;
    variable->valueSource = UA_VALUESOURCE_DATASOURCE;
    variable->value.dataSource = (UA_DataSource){read_value, write_value};
    variable->accessLevel = UA_ACCESSLEVELMASK_READ | (is_writable ? UA_ACCESSLEVELMASK_WRITE : 0);
    variable->isDynamic = true;
}

static void free_node(struct made_node *made)
{
    UA_Node_deleteReferences(&made->node);
    free(made);
}

/* Listing a folder can take milliseconds, and one request can have a thousand paths through it. So
 * a folder is listed whole, and kept until that request has been served. */
static bool lists_folder(const struct opcua_node *node, const UA_ReferenceTypeSet *types,
                         UA_BrowseDirection direction)
{
    return node->kind >= NODE_INSTRUMENTS && direction != UA_BROWSEDIRECTION_INVERSE &&
           UA_ReferenceTypeSet_contains(types, UA_REFERENCETYPEINDEX_ORGANIZES);
}

void nodestore_drop_folders(struct opcua_nodestore *store)
{
    for (enum opcua_node_kind kind = NODE_INSTRUMENTS; kind < NODE_KINDS; kind++) {
        if (store->folders[kind])
            free_node(store->folders[kind]);
        store->folders[kind] = NULL;
    }
}

static const UA_Node *get_node(void *context, const UA_NodeId *id, UA_UInt32 attribute_mask,
                               UA_ReferenceTypeSet types, UA_BrowseDirection direction)
{
    struct opcua_nodestore *store = store_of(context);
    const struct config *config = engine_config(store->server->engine);
    char text[OPCUA_ID_SIZE];
    struct opcua_node meaning = {0};
    /* The library asks for every attribute when it edits a node, as it must to drop an item. */
    bool is_edited = attribute_mask == UA_NODEATTRIBUTESMASK_ALL;
    bool is_browsed = !is_edited && direction != UA_BROWSEDIRECTION_INVALID;
    if (is_browsed && !opcua_may_browse(store->server))
        return NULL;
    /* An item can be refused only by hiding its node, once. */
    if (is_edited && store->server->refuses_item) {
        store->server->refuses_item = false;
        return NULL;
    }
    if (!node_id_text(id, text))
        return store->standard.getNode(context, id, attribute_mask, types, direction);

    /* A channel is gone for its subscribers also if its name has passed to an instrument. */
    bool exists = node_find(config, text, &meaning) &&
                  (!store->is_notifying || node_attributes(&meaning).data_type);
    const struct monitored_node *monitored = is_edited ? *find_monitored(store, text) : NULL;
    if (!exists && !monitored)
        return NULL;
    bool has_references = exists && is_browsed;
    bool is_kept =
        has_references && store->server->peer && lists_folder(&meaning, &types, direction);
    if (is_kept && store->folders[meaning.kind])
        return &store->folders[meaning.kind]->node;

    struct made_node *made = NEW(struct made_node);
    made->store = store;
    made->meaning = exists ? meaning : (struct opcua_node){0};
    made->is_removed = !exists;
    made->items_at_first = monitored ? monitored->items : NULL;
    memcpy(made->id, text, strlen(text) + 1);
    struct opcua_attributes attributes = {UA_NODECLASS_VARIABLE, .description = "",
                                          .data_type = &UA_TYPES[UA_TYPES_DOUBLE]};
    if (exists)
        attributes = node_attributes(&meaning);
    set_attributes(made, &attributes);
    if (is_kept) {
        store->folders[meaning.kind] = made;
        types = UA_REFERENCETYPESET_ALL;
        direction = UA_BROWSEDIRECTION_BOTH;
    }
    if (has_references)
        node_list_references(
            config, &meaning,
            &(struct opcua_references){types, direction, add_reference, &made->node.head});
    return &made->node;
}

static const UA_Node *get_target(void *context, UA_NodePointer target, UA_UInt32 attribute_mask,
                                 UA_ReferenceTypeSet types, UA_BrowseDirection direction)
{
    if (!UA_NodePointer_isLocal(target))
        return NULL;
    UA_NodeId id = UA_NodePointer_toNodeId(target);
    /* The library needs only the type of a node that it lists, but asks for its children too. */
    if (id.namespaceIndex == OPCUA_NAMESPACE)
        types = UA_REFTYPESET(UA_REFERENCETYPEINDEX_HASTYPEDEFINITION);
    return get_node(context, &id, attribute_mask, types, direction);
}

static void release_node(void *context, const UA_Node *node)
{
    if (!node || node->head.nodeId.namespaceIndex != OPCUA_NAMESPACE) {
        store_of(context)->standard.releaseNode(context, node);
        return;
    }
    struct made_node *made = node->head.context;
    if (node->head.monitoredItems != made->items_at_first)
        keep_items(made->store, made->id, node->head.monitoredItems);
    if (made != made->store->folders[made->meaning.kind])
        free_node(made);
}

/* Telling the library of changes. */

static void notify(struct opcua_nodestore *store, UA_NodeId id)
{
    store->is_notifying = true;
    UA_Server_writeDataValue(store->server->library, id, (UA_DataValue){0});
    store->is_notifying = false;
}

static void notify_owner(struct opcua_nodestore *store, const char *name)
{
    size_t length = strlen(name);
    for (struct monitored_node *each = *bucket_of(store, name); each; each = each->next)
        if (strncmp(each->id, name, length) == 0 && (!each->id[length] || each->id[length] == ':'))
            notify(store, UA_NODEID_STRING(OPCUA_NAMESPACE, each->id));
}

/* Returns whether the feed is empty. */
static bool take_changes(struct opcua_nodestore *store, size_t most)
{
    struct feed_change change;
    for (; most && feed_next(store->feed, &change); most--) {
        const struct channel_config *channel = change.channel->config;
        /* A client may ask for each new time too, unless the channel has a deadband. */
        if (channel && (change.what != FEED_READING || !(channel->limits->deadband > 0)))
            notify_owner(store, channel->name);
    }
    return most;
}

void nodestore_catch_up(struct opcua_nodestore *store)
{
    take_changes(store, SIZE_MAX);
}

/* It runs at each publication, so that no status is missed, unless thousands change at once. */
static void on_changes(void *context)
{
    struct opcua_nodestore *store = context;
    if (!take_changes(store, CHANGES_PER_TURN))
        timer_at(store->backlog, 0);
}

static void work_off_backlog(void *context)
{
    struct opcua_nodestore *store = context;
    size_t end = MIN(store->next_bucket + BUCKETS_PER_TURN, BUCKETS);
    for (; store->next_bucket < end; store->next_bucket++)
        for (struct monitored_node *each = store->buckets[store->next_bucket]; each;
             each = each->next)
            notify(store, UA_NODEID_STRING(OPCUA_NAMESPACE, each->id));
    if (end < BUCKETS)
        timer_at(store->backlog, 0);
    on_changes(store);
}

static void on_reconfigured(void *context)
{
    struct opcua_nodestore *store = context;
    store->next_bucket = 0;
    timer_at(store->backlog, 0);
}

static void on_driver_changed(void *context, uint32_t number)
{
    struct opcua_nodestore *store = context;
    const struct driver_config *driver =
        config_driver(engine_config(store->server->engine), number);
    if (driver)
        notify_owner(store, driver->name);
}

static void on_request_changed(void *context, uint32_t number)
{
    struct opcua_nodestore *store = context;
    const struct source_config *source =
        config_source(engine_config(store->server->engine), number);
    nodestore_catch_up(store); /* the readings must be queued before `busy` falls */
    if (source)
        notify_owner(store, source->name);
}

/* The standard's nodes. */

static UA_StatusCode ignore_write(UA_Server *library, const UA_NodeId *session,
                                  void *session_context, const UA_NodeId *id, void *context,
                                  const UA_NumericRange *range, const UA_DataValue *value)
{
    return UA_STATUSCODE_GOOD;
}

static void poll_standard_node(void *context, const UA_Node *node)
{
    if (!node->head.monitoredItems || node->head.nodeClass != UA_NODECLASS_VARIABLE ||
        node->variableNode.valueSource != UA_VALUESOURCE_DATASOURCE)
        return;
    /* Clients never get here, because access control lets them write to none of these. */
    ((UA_Node *)node)->variableNode.value.dataSource.write = ignore_write;
    notify(context, node->head.nodeId);
}

static void poll_standard_nodes(void *context)
{
    struct opcua_nodestore *store = context;
    store->standard.iterate(store->standard.context, poll_standard_node, store);
    timer_after(store->poll, POLL_PERIOD);
}

static UA_StatusCode read_service_level(UA_Server *library, const UA_NodeId *session,
                                        void *session_context, const UA_NodeId *id, void *context,
                                        UA_Boolean wants_time, const UA_NumericRange *range,
                                        UA_DataValue *value)
{
    const struct opcua_server *server = UA_Server_getConfig(library)->context;
    unsigned health = engine_health(server->engine);
    UA_Byte level = health & HEALTH_RIVAL       ? LEVEL_GAVE_WAY
                    : health & HEALTH_LINK_DOWN ? LEVEL_LINK_DOWN
                                                : LEVEL_HEALTHY;
    return UA_Variant_setScalarCopy(&value->value, &level, &UA_TYPES[UA_TYPES_BYTE]);
}

static void add_folder(void *context, UA_Byte type, bool is_forward, const UA_NodeId *target,
                       UA_UInt32 name_hash)
{
    UA_Node_addReference(context, type, is_forward, &(UA_ExpandedNodeId){.nodeId = *target},
                         name_hash);
}

static void join_standard_nodes(struct opcua_nodestore *store)
{
    UA_NodeId id = UA_NODEID_NUMERIC(0, UA_NS0ID_OBJECTSFOLDER);
    const UA_Node *objects =
        store->standard.getNode(store->standard.context, &id, UA_NODEATTRIBUTESMASK_ALL,
                                UA_REFERENCETYPESET_ALL, UA_BROWSEDIRECTION_BOTH);
    node_list_folders(&(struct opcua_references){UA_REFERENCETYPESET_ALL, UA_BROWSEDIRECTION_BOTH,
                                                 add_folder, (void *)objects});
    store->standard.releaseNode(store->standard.context, objects);
    UA_Server_setVariableNode_dataSource(store->server->library,
                                         UA_NODEID_NUMERIC(0, UA_NS0ID_SERVER_SERVICELEVEL),
                                         (UA_DataSource){read_service_level, NULL});
}

struct opcua_nodestore *nodestore_new(struct opcua_server *server)
{
    struct opcua_nodestore *store = NEW(struct opcua_nodestore);
    UA_Nodestore *functions = &UA_Server_getConfig(server->library)->nodestore;
    store->server = server;
    store->standard = *functions;
    LIST_INSERT_HEAD(&stores, store, entry);
    functions->getNode = get_node;
    functions->getNodeFromPtr = get_target;
    functions->releaseNode = release_node;
    UA_Server_getConfig(server->library)->monitoredItemRegisterCallback = on_item_changed;
    join_standard_nodes(store);

    store->next_bucket = BUCKETS;
    store->backlog = timer_new(engine_loop(server->engine), work_off_backlog, store);
    store->poll = timer_new(engine_loop(server->engine), poll_standard_nodes, store);
    timer_after(store->poll, POLL_PERIOD);
    store->feed = engine_subscribe(
        server->engine, &(struct feed_options){.wants = FEED_READING | FEED_VALUE | FEED_STATUS,
                                               .wake = on_changes,
                                               .context = store});
    store->observer = (struct observer){.driver_changed = on_driver_changed,
                                        .request_changed = on_request_changed,
                                        .reconfigured = on_reconfigured,
                                        .context = store};
    engine_observe(server->engine, &store->observer);
    return store;
}

/* The library has dropped every item by now, and so no monitored node is left. */
void nodestore_free(struct opcua_nodestore *store)
{
    engine_unobserve(store->server->engine, &store->observer);
    feed_free(store->feed);
    timer_free(store->backlog);
    timer_free(store->poll);
    LIST_REMOVE(store, entry);
    free(store);
}
