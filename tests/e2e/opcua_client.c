/* opcua_client: open62541's own client, for opcua_client.py. It takes one command a line, and
 * answers with one line of JSON. Between commands it reads nothing from the server. */
#include <math.h>
#include <open62541/client_config_default.h>
#include <open62541/client_highlevel.h>
#include <open62541/client_highlevel_async.h>
#include <open62541/client_subscriptions.h>
#include <open62541/plugin/log_stdout.h>
#include <open62541/plugin/pki_default.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_WORDS = 70000, MAX_FILE = 8192, TIMEOUT_MS = 60000, MAX_ITEMS_PER_CALL = 4000 };

static UA_Client *client;
static UA_UInt32 subscription;
static char *words[MAX_WORDS];
static size_t word_count;
static FILE *updates; /* those since the last `updates` command, each followed by a comma */
static char *update_text;
static size_t update_length;

static double number(size_t word)
{
    return strtod(words[word], NULL);
}

static UA_NodeId node_id(size_t word)
{
    static const char ours[] = "ns=2;s=";
    if (strncmp(words[word], ours, strlen(ours)) == 0)
        return UA_NODEID_STRING(2, words[word] + strlen(ours));
    return UA_NODEID_NUMERIC(0, (UA_UInt32)number(word));
}

static void print_text(FILE *out, const UA_String *text)
{
    fputc('"', out);
    for (size_t i = 0; i < text->length; i++)
        fprintf(out, text->data[i] < ' ' || strchr("\"\\", text->data[i]) ? "\\u%04x" : "%c",
                text->data[i]);
    fputc('"', out);
}

static void print_id(FILE *out, const UA_NodeId *id)
{
    if (id->identifierType == UA_NODEIDTYPE_STRING)
        print_text(out, &id->identifier.string);
    else
        fprintf(out, "%u", id->identifier.numeric);
}

static void print_status(UA_StatusCode status)
{
    printf("\"%s\"", UA_StatusCode_name(status));
}

static double unix_time(UA_DateTime time)
{
    return (double)(time - UA_DATETIME_UNIX_EPOCH) / UA_DATETIME_SEC;
}

static void print_scalar(FILE *out, const UA_DataType *type, const void *data)
{
    if (type == &UA_TYPES[UA_TYPES_DOUBLE])
        fprintf(out, isnan(*(const double *)data) ? "NaN" : "%.17g", *(const double *)data);
    else if (type == &UA_TYPES[UA_TYPES_BOOLEAN] || type == &UA_TYPES[UA_TYPES_BYTE])
        fprintf(out, "%u", *(const UA_Byte *)data);
    else if (type == &UA_TYPES[UA_TYPES_UINT32])
        fprintf(out, "%u", *(const UA_UInt32 *)data);
    else if (type == &UA_TYPES[UA_TYPES_DATETIME])
        fprintf(out, "%.6f", unix_time(*(const UA_DateTime *)data));
    else if (type == &UA_TYPES[UA_TYPES_STRING])
        print_text(out, data);
    else if (type == &UA_TYPES[UA_TYPES_LOCALIZEDTEXT])
        print_text(out, &((const UA_LocalizedText *)data)->text);
    else if (type == &UA_TYPES[UA_TYPES_NODEID])
        print_id(out, data);
    else if (type == &UA_TYPES[UA_TYPES_RANGE])
        fprintf(out, "[%g,%g]", ((const UA_Range *)data)->low, ((const UA_Range *)data)->high);
    else if (type == &UA_TYPES[UA_TYPES_EUINFORMATION]) {
        fprintf(out, "[%d,", ((const UA_EUInformation *)data)->unitId);
        print_text(out, &((const UA_EUInformation *)data)->displayName.text);
        fputc(']', out);
    } else {
        fprintf(out, "\"%s\"", type->typeName);
    }
}

/* Its status, value and source time. Of an array it prints the last element. */
static void print_value(FILE *out, const UA_DataValue *value)
{
    const UA_Variant *content = &value->value;
    size_t last = content->arrayLength ? content->arrayLength - 1 : 0;
    fprintf(out, "[\"%s\",", UA_StatusCode_name(value->status));
    if (value->hasValue && content->data > UA_EMPTY_ARRAY_SENTINEL)
        print_scalar(out, content->type, (char *)content->data + last * content->type->memSize);
    else
        fputs("null", out);
    fprintf(out, ",%.6f]", unix_time(value->sourceTimestamp));
}

static UA_ByteString read_file(const char *path)
{
    UA_ByteString bytes = {0, malloc(MAX_FILE)};
    FILE *file = fopen(path, "rb");
    if (!file || !bytes.data)
        abort();
    bytes.length = fread(bytes.data, 1, MAX_FILE, file);
    fclose(file);
    return bytes;
}

/* With an endpoint of its own, the client tries what the server has not offered. */
static UA_EndpointDescription plain_endpoint(const char *login)
{
    UA_EndpointDescription endpoint = {.endpointUrl = UA_String_fromChars(words[1]),
                                       .securityMode = UA_MESSAGESECURITYMODE_NONE,
                                       .userIdentityTokensSize = 1,
                                       .userIdentityTokens = UA_UserTokenPolicy_new()};
    UA_String_copy(&UA_SECURITY_POLICY_NONE_URI, &endpoint.securityPolicyUri);
    UA_String_copy(&UA_SECURITY_POLICY_NONE_URI, &endpoint.userIdentityTokens->securityPolicyUri);
    endpoint.userIdentityTokens->policyId = UA_String_fromChars(login);
    return endpoint;
}

/* connect URL [LOGIN | CERTIFICATE KEY MODE POLICY] */
static void connect_to_server(void)
{
    UA_ClientConfig config = {.logging = UA_Log_Stdout_new(UA_LOGLEVEL_FATAL + 1)};
    if (word_count == 6) {
        UA_ByteString certificate = read_file(words[2]), key = read_file(words[3]);
        UA_ClientConfig_setDefaultEncryption(&config, certificate, key, NULL, 0, NULL, 0);
        UA_CertificateVerification_AcceptAll(&config.certificateVerification);
        config.securityMode = (UA_MessageSecurityMode)number(4);
        config.securityPolicyUri = UA_String_fromChars(words[5]);
        free(certificate.data);
        free(key.data);
    } else {
        UA_ClientConfig_setDefault(&config);
    }
    if (word_count == 3)
        config.endpoint = plain_endpoint(words[2]);
    config.timeout = TIMEOUT_MS;
    client = UA_Client_newWithConfig(&config);
    print_status(UA_Client_connect(client, words[1]));
    UA_Client_getConfig(client)->noReconnect = true;
}

/* drop: closes the connection, and leaves the session. */
static void drop_connection(void)
{
    print_status(UA_Client_disconnectSecureChannel(client));
}

/* resume URL: connects again, with the session that it had if the server still has that. */
static void resume_session(void)
{
    UA_Client_getConfig(client)->noReconnect = false;
    print_status(UA_Client_connect(client, words[1]));
    UA_Client_getConfig(client)->noReconnect = true;
}

/* endpoints URL: the mode and policy of each, and its certificate in hexadecimal. */
static void list_endpoints(void)
{
    UA_ClientConfig config = {.logging = UA_Log_Stdout_new(UA_LOGLEVEL_FATAL + 1)};
    UA_EndpointDescription *found = NULL;
    size_t count = 0;
    UA_ClientConfig_setDefault(&config);
    config.timeout = TIMEOUT_MS;
    config.endpoint = plain_endpoint("");
    UA_Client *asker = UA_Client_newWithConfig(&config);
    UA_Client_getEndpoints(asker, words[1], &count, &found);
    printf("[");
    for (size_t i = 0; i < count; i++) {
        printf("%s[%d,", i ? "," : "", found[i].securityMode);
        print_text(stdout, &found[i].securityPolicyUri);
        printf(",\"");
        for (size_t j = 0; j < found[i].serverCertificate.length; j++)
            printf("%02x", found[i].serverCertificate.data[j]);
        printf("\"]");
    }
    printf("]");
    UA_Array_delete(found, count, &UA_TYPES[UA_TYPES_ENDPOINTDESCRIPTION]);
    UA_Client_delete(asker);
}

/* For the words ATTRIBUTE ID... from `first` on. The caller frees nodesToRead. */
static UA_ReadRequest read_request(size_t first)
{
    UA_ReadRequest request = {.timestampsToReturn = UA_TIMESTAMPSTORETURN_BOTH,
                              .nodesToReadSize = word_count - first - 1,
                              .nodesToRead = calloc(word_count, sizeof(UA_ReadValueId))};
    for (size_t i = 0; i < request.nodesToReadSize; i++)
        request.nodesToRead[i] = (UA_ReadValueId){.nodeId = node_id(first + 1 + i),
                                                  .attributeId = (UA_UInt32)number(first)};
    return request;
}

/* read ATTRIBUTE ID... */
static void read_nodes(void)
{
    UA_ReadRequest request = read_request(1);
    UA_ReadResponse response = UA_Client_Service_read(client, request);
    printf("[");
    print_status(response.responseHeader.serviceResult);
    for (size_t i = 0; i < response.resultsSize; i++) {
        printf(",");
        print_value(stdout, &response.results[i]);
    }
    printf("]");
    UA_ReadResponse_clear(&response);
    free(request.nodesToRead);
}

/* ask COUNT ATTRIBUTE ID...: sends so many reads, and takes no reply. */
static void ask_without_reading(void)
{
    UA_ReadRequest request = read_request(2);
    UA_StatusCode status = UA_STATUSCODE_GOOD;
    for (int i = 0; i < (int)number(1); i++)
        status |= UA_Client_sendAsyncReadRequest(client, &request, NULL, NULL, NULL);
    print_status(status);
    free(request.nodesToRead);
}

/* write ATTRIBUTE ID TYPE VALUE */
static void write_node(void)
{
    UA_Double real = number(4);
    UA_Boolean flag = real != 0;
    UA_LocalizedText text = UA_LOCALIZEDTEXT("", words[4]);
    UA_WriteValue write = {
        .nodeId = node_id(2), .attributeId = (UA_UInt32)number(1), .value.hasValue = true};
    if (strcmp(words[3], "float") == 0)
        UA_Variant_setScalar(&write.value.value, &real, &UA_TYPES[UA_TYPES_DOUBLE]);
    else if (strcmp(words[3], "bool") == 0)
        UA_Variant_setScalar(&write.value.value, &flag, &UA_TYPES[UA_TYPES_BOOLEAN]);
    else if (strcmp(words[3], "str") == 0)
        UA_Variant_setScalar(&write.value.value, &text, &UA_TYPES[UA_TYPES_LOCALIZEDTEXT]);
    UA_WriteResponse response = UA_Client_Service_write(
        client, (UA_WriteRequest){.nodesToWriteSize = 1, .nodesToWrite = &write});
    print_status(response.resultsSize ? *response.results : response.responseHeader.serviceResult);
    UA_WriteResponse_clear(&response);
}

/* call OBJECT METHOD [ARGUMENT] */
static void call_method(void)
{
    UA_Variant argument;
    UA_Variant_setScalar(&argument, &subscription, &UA_TYPES[UA_TYPES_UINT32]);
    print_status(
        UA_Client_call(client, node_id(1), node_id(2), word_count - 3, &argument, NULL, NULL));
}

/* begin OBJECT METHOD: a call whose answer is not waited for. */
static void begin_call(void)
{
    print_status(UA_Client_call_async(client, node_id(1), node_id(2), 0, NULL, NULL, NULL, NULL));
}

static void print_references(const UA_BrowseResult *result)
{
    for (size_t i = 0; i < result->referencesSize; i++) {
        const UA_ReferenceDescription *reference = &result->references[i];
        printf(",[");
        print_id(stdout, &reference->nodeId.nodeId);
        printf(",");
        print_text(stdout, &reference->browseName.name);
        printf(",%u]", reference->typeDefinition.nodeId.identifier.numeric);
    }
}

/* browse ID DIRECTION: each hierarchical reference's target, with its name and type. */
static void browse(void)
{
    UA_BrowseDescription wanted = {node_id(1), (UA_BrowseDirection)number(2),
                                   UA_NODEID_NUMERIC(0, UA_NS0ID_HIERARCHICALREFERENCES),
                                   .includeSubtypes = true, .resultMask = UA_BROWSERESULTMASK_ALL};
    UA_BrowseResponse first = UA_Client_Service_browse(
        client, (UA_BrowseRequest){.nodesToBrowseSize = 1, .nodesToBrowse = &wanted});
    UA_BrowseNextResponse latest = {0};
    UA_BrowseResult *result = first.results;
    printf("[");
    print_status(result->statusCode);
    for (print_references(result); result->continuationPoint.length; print_references(result)) {
        UA_BrowseNextResponse next = UA_Client_Service_browseNext(
            client, (UA_BrowseNextRequest){.continuationPointsSize = 1,
                                           .continuationPoints = &result->continuationPoint});
        UA_BrowseNextResponse_clear(&latest);
        latest = next;
        result = latest.results;
    }
    printf("]");
    UA_BrowseResponse_clear(&first);
    UA_BrowseNextResponse_clear(&latest);
}

/* survey CLASS_MASK ID...: browses all in one request. Gives the status of each, the count of its
 * references, and whether there are more. */
static void browse_many(void)
{
    UA_BrowseRequest request = {.nodesToBrowseSize = word_count - 2,
                                .nodesToBrowse = calloc(word_count, sizeof(UA_BrowseDescription))};
    for (size_t i = 0; i < request.nodesToBrowseSize; i++)
        request.nodesToBrowse[i] = (UA_BrowseDescription){.nodeId = node_id(2 + i),
                                                          .nodeClassMask = (UA_UInt32)number(1),
                                                          .resultMask = UA_BROWSERESULTMASK_ALL};
    UA_BrowseResponse response = UA_Client_Service_browse(client, request);
    printf("[");
    print_status(response.responseHeader.serviceResult);
    for (size_t i = 0; i < response.resultsSize; i++) {
        const UA_BrowseResult *result = &response.results[i];
        printf(",[");
        print_status(result->statusCode);
        printf(",%zu,%d]", result->referencesSize, result->continuationPoint.length > 0);
    }
    printf("]");
    UA_BrowseResponse_clear(&response);
    free(request.nodesToBrowse);
}

/* paths FOLDER NAME...: the id of the node with each browse name, all found in one request. */
static void follow_paths(void)
{
    size_t count = word_count - 2;
    UA_BrowsePath *paths = calloc(count, sizeof *paths);
    UA_RelativePathElement *steps = calloc(count, sizeof *steps);
    for (size_t i = 0; i < count; i++) {
        steps[i] = (UA_RelativePathElement){UA_NODEID_NUMERIC(0, UA_NS0ID_HIERARCHICALREFERENCES),
                                            .includeSubtypes = true,
                                            .targetName = UA_QUALIFIEDNAME(2, words[2 + i])};
        paths[i] = (UA_BrowsePath){node_id(1), {1, &steps[i]}};
    }
    UA_TranslateBrowsePathsToNodeIdsResponse response =
        UA_Client_Service_translateBrowsePathsToNodeIds(
            client, (UA_TranslateBrowsePathsToNodeIdsRequest){.browsePathsSize = count,
                                                              .browsePaths = paths});
    printf("[");
    for (size_t i = 0; i < response.resultsSize; i++) {
        printf(i ? "," : "");
        if (response.results[i].targetsSize)
            print_id(stdout, &response.results[i].targets->targetId.nodeId);
        else
            print_status(response.results[i].statusCode);
    }
    printf("]");
    UA_TranslateBrowsePathsToNodeIdsResponse_clear(&response);
    free(steps);
    free(paths);
}

/* edit ID: tries to add a node below it, to refer to it, and to delete a reference and the node. */
static void edit_nodes(void)
{
    UA_NodeId organizes = UA_NODEID_NUMERIC(0, UA_NS0ID_ORGANIZES);
    UA_ExpandedNodeId server = UA_EXPANDEDNODEID_NUMERIC(0, UA_NS0ID_SERVER);
    printf("[");
    print_status(UA_Client_addObjectNode(
        client, UA_NODEID_NULL, node_id(1), organizes, UA_QUALIFIEDNAME(1, "new"),
        UA_NODEID_NUMERIC(0, UA_NS0ID_BASEOBJECTTYPE), UA_ObjectAttributes_default, NULL));
    printf(",");
    print_status(UA_Client_addReference(client, node_id(1), organizes, true, UA_STRING_NULL, server,
                                        UA_NODECLASS_OBJECT));
    printf(",");
    print_status(UA_Client_deleteReference(client, node_id(1), organizes, true, server, true));
    printf(",");
    print_status(UA_Client_deleteNode(client, node_id(1), true));
    printf("]");
}

/* history ID */
static void read_history(void)
{
    UA_HistoryReadValueId node = {.nodeId = node_id(1)};
    UA_ReadRawModifiedDetails details = {.endTime = UA_DateTime_now()};
    UA_HistoryReadRequest request = {.nodesToReadSize = 1, .nodesToRead = &node};
    UA_HistoryReadResponse response;
    UA_ExtensionObject_setValue(&request.historyReadDetails, &details,
                                &UA_TYPES[UA_TYPES_READRAWMODIFIEDDETAILS]);
    __UA_Client_Service(client, &request, &UA_TYPES[UA_TYPES_HISTORYREADREQUEST], &response,
                        &UA_TYPES[UA_TYPES_HISTORYREADRESPONSE]);
    print_status(response.responseHeader.serviceResult);
    UA_HistoryReadResponse_clear(&response);
}

static void on_update(UA_Client *unused, UA_UInt32 id, void *context, UA_UInt32 item, void *name,
                      UA_DataValue *value)
{
    fprintf(updates, "[\"%s\",", (const char *)name);
    print_value(updates, value);
    fprintf(updates, "],");
}

static void on_item_deleted(UA_Client *unused, UA_UInt32 id, void *context, UA_UInt32 item,
                            void *name)
{
    free(name);
}

/* subscribe PUBLISHING_MS [also]: without `also`, it replaces the latest subscription. */
static void subscribe(void)
{
    UA_CreateSubscriptionRequest request = UA_CreateSubscriptionRequest_default();
    request.requestedPublishingInterval = number(1);
    if (subscription && word_count == 2)
        UA_Client_Subscriptions_deleteSingle(client, subscription);
    UA_CreateSubscriptionResponse response =
        UA_Client_Subscriptions_create(client, request, NULL, NULL, NULL);
    subscription = response.subscriptionId;
    print_status(response.responseHeader.serviceResult);
}

/* publishing ENABLED */
static void set_publishing(void)
{
    UA_SetPublishingModeResponse response = UA_Client_Subscriptions_setPublishingMode(
        client, (UA_SetPublishingModeRequest){.publishingEnabled = number(1) != 0,
                                              .subscriptionIdsSize = 1,
                                              .subscriptionIds = &subscription});
    print_status(response.resultsSize ? *response.results : response.responseHeader.serviceResult);
    UA_SetPublishingModeResponse_clear(&response);
}

static bool next_is_disabled;

/* disable-next: the next item is made with its monitoring disabled. */
static void disable_next(void)
{
    next_is_disabled = true;
    print_status(UA_STATUSCODE_GOOD);
}

static void monitor_some(size_t first, size_t count, UA_DataChangeFilter *filter)
{
    static UA_MonitoredItemCreateRequest items[MAX_ITEMS_PER_CALL];
    static UA_Client_DataChangeNotificationCallback callbacks[MAX_ITEMS_PER_CALL];
    static UA_Client_DeleteMonitoredItemCallback deleters[MAX_ITEMS_PER_CALL];
    static void *names[MAX_ITEMS_PER_CALL];
    for (size_t i = 0; i < count; i++) {
        items[i] = UA_MonitoredItemCreateRequest_default(node_id(first + i));
        if (next_is_disabled)
            items[i].monitoringMode = UA_MONITORINGMODE_DISABLED;
        next_is_disabled = false;
        items[i].requestedParameters.samplingInterval = number(1);
        items[i].requestedParameters.queueSize = (UA_UInt32)number(2);
        UA_ExtensionObject_setValueNoDelete(&items[i].requestedParameters.filter, filter,
                                            &UA_TYPES[UA_TYPES_DATACHANGEFILTER]);
        callbacks[i] = on_update;
        deleters[i] = on_item_deleted;
        names[i] = strdup(words[first + i]);
    }
    UA_CreateMonitoredItemsRequest request = {.subscriptionId = subscription,
                                              .timestampsToReturn = UA_TIMESTAMPSTORETURN_BOTH,
                                              .itemsToCreateSize = count,
                                              .itemsToCreate = items};
    UA_CreateMonitoredItemsResponse response =
        UA_Client_MonitoredItems_createDataChanges(client, request, names, callbacks, deleters);
    for (size_t i = 0; i < count; i++) {
        print_status(i < response.resultsSize ? response.results[i].statusCode
                                              : response.responseHeader.serviceResult);
        printf(first + i + 1 < word_count ? "," : "");
    }
    UA_CreateMonitoredItemsResponse_clear(&response);
}

/* monitor SAMPLING_MS QUEUE TRIGGER DEADBAND_TYPE DEADBAND ITEMS_PER_CALL ID... */
static void monitor(void)
{
    UA_DataChangeFilter filter = {(UA_DataChangeTrigger)number(3), (UA_UInt32)number(4), number(5)};
    size_t per_call = (size_t)number(6);
    printf("[");
    for (size_t first = 7; first < word_count; first += per_call)
        monitor_some(first, word_count - first < per_call ? word_count - first : per_call, &filter);
    printf("]");
}

/* unmonitor FIRST COUNT: deletes items by their numbers, which count from 1 in a subscription. */
static void unmonitor(void)
{
    UA_DeleteMonitoredItemsRequest request = {.subscriptionId = subscription,
                                              .monitoredItemIdsSize = (size_t)number(2)};
    request.monitoredItemIds = calloc(request.monitoredItemIdsSize, sizeof(UA_UInt32));
    for (size_t i = 0; i < request.monitoredItemIdsSize; i++)
        request.monitoredItemIds[i] = (UA_UInt32)number(1) + (UA_UInt32)i;
    UA_DeleteMonitoredItemsResponse response = UA_Client_MonitoredItems_delete(client, request);
    print_status(response.resultsSize ? *response.results : response.responseHeader.serviceResult);
    UA_DeleteMonitoredItemsResponse_clear(&response);
    free(request.monitoredItemIds);
}

/* updates SECONDS: listens for so long. Gives the updates, and then the connection's status. */
static void take_updates(void)
{
    UA_DateTime end = UA_DateTime_nowMonotonic() + (UA_DateTime)(number(1) * UA_DATETIME_SEC);
    UA_StatusCode status;
    do
        status = UA_Client_run_iterate(client, 10);
    while (status == UA_STATUSCODE_GOOD && UA_DateTime_nowMonotonic() < end);
    fflush(updates);
    printf("[%.*s", (int)update_length, update_text);
    print_status(status);
    printf("]");
    rewind(updates);
}

static const struct {
    const char *name;
    void (*run)(void);
} commands[] = {
    {"connect", connect_to_server}, {"endpoints", list_endpoints},
    {"read", read_nodes},           {"ask", ask_without_reading},
    {"write", write_node},          {"call", call_method},
    {"begin", begin_call},          {"browse", browse},
    {"edit", edit_nodes},           {"history", read_history},
    {"subscribe", subscribe},       {"monitor", monitor},
    {"updates", take_updates},      {"unmonitor", unmonitor},
    {"paths", follow_paths},        {"survey", browse_many},
    {"drop", drop_connection},      {"resume", resume_session},
    {"publishing", set_publishing}, {"disable-next", disable_next},
};

int main(void)
{
    char *line = NULL;
    size_t size = 0;
    updates = open_memstream(&update_text, &update_length);
    while (getline(&line, &size, stdin) > 0) {
        word_count = 0;
        for (char *word = strtok(line, " \n"); word && word_count < MAX_WORDS;
             word = strtok(NULL, " \n"))
            words[word_count++] = word;
        for (size_t i = 0; word_count && i < sizeof commands / sizeof *commands; i++)
            if (strcmp(commands[i].name, words[0]) == 0)
                commands[i].run();
        printf("\n");
        fflush(stdout);
    }
    if (client)
        UA_Client_delete(client);
    free(line);
    return 0;
}
