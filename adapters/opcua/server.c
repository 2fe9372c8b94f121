#include "adapters/opcua/server.h"

#include <open62541/plugin/accesscontrol_default.h>
#include <open62541/server_config_default.h>
#include <stdarg.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

enum {
    MAX_MESSAGE = 8 << 20,
    CHUNK_SIZE = 1 << 16,
    MIN_CHUNK_SIZE = 1 << 13,
    SESSIONS_PER_CLIENT = 4, /* a client that has crashed leaves its session behind for a while */
    MAX_SESSION_TIMEOUT_MS = 120000,
    MAX_SUBSCRIPTIONS = 4096,
    MAX_MONITORED_ITEMS = 200000,
    MAX_SUBSCRIPTION_SIZE = MAX_CHANNELS,
    MAX_QUEUE = 10, /* of one item */
    MAX_PUBLISH_REQUESTS = 32,
    MAX_UNACKNOWLEDGED = 32,
    /* For one request. Some clients do not split theirs to fit, so these are high. */
    MAX_NODES = MAX_CHANNELS,
    MAX_OPERATIONS = 1000,
    MAX_REFERENCES = 2000,
    MAX_PATHS = 500,
    /* After so many nodes, each further one in a Browse gives only its first few references. */
    LONG_BROWSE = 10000,
    FEW_REFERENCES = 10,
    /* A filter can make the library go through the largest folder without finding anything. */
    MAX_BROWSED_NODES = MAX_CHANNELS + LONG_BROWSE,
    LOG_BURST = 10,
};

#define LOG_SPACING (60 * SECOND)
/* The library times calls on the wall clock, which may step by decades; and with no timeout it
 * answers none. Every operation ends by itself. */
#define CALL_TIMEOUT_MS 1e13

static struct opcua_server *server_of(UA_Server *library)
{
    return UA_Server_getConfig(library)->context;
}

/* The log. */

void opcua_log_refusal(struct opcua_server *server, const char *format, ...)
{
    char cause[320];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    text_make_printable(cause);
    server->cause_is_logged = true;
    if (throttle_allows(&server->refusal_log, LOG_BURST, LOG_SPACING))
        log_warning("%s: refused %s: %s", server->section->label, server->peer, cause);
}

/* Only what the library says of a client's input concerns users. */
__attribute__((format(printf, 4, 0))) static void log_for_library(void *context, UA_LogLevel level,
                                                                  UA_LogCategory category,
                                                                  const char *format,
                                                                  va_list arguments)
{
    struct opcua_server *server = context;
    char text[320];
    if (level < UA_LOGLEVEL_WARNING || !server->peer || server->cause_is_logged)
        return;
    vsnprintf(text, sizeof text, format, arguments);
    /* It tries to add a node for each subscription in the client's name, which we refuse. */
    if (strstr(text, "diagnostics object"))
        return;
    server->cause_is_logged = true;
    text_make_printable(text);
    const char *last_label = strrchr(text, '|');
    if (throttle_allows(&server->library_log, LOG_BURST, LOG_SPACING))
        log_warning("%s: %s: open62541 says:%s%s", server->section->label, server->peer,
                    last_label ? "" : " ", last_label ? last_label + 1 : text);
}

/* Input and timers. */

static void run_library(void *context)
{
    struct opcua_server *server = context;
    /* The delay is rounded down, so without one more the loop would spin until it has passed. */
    timer_after(server->library_timer,
                (UA_Server_run_iterate(server->library, false) + 1) * MILLISECOND);
}

static size_t rejected_sessions(const struct opcua_server *server)
{
    return UA_Server_getStatistics(server->library).ss.rejectedSessionCount;
}

static UA_StatusCode read_advised_limit(UA_Server *library, const UA_NodeId *session,
                                        void *session_context, const UA_NodeId *id, void *context,
                                        UA_Boolean wants_time, const UA_NumericRange *range,
                                        UA_DataValue *value)
{
    return UA_Variant_setScalarCopy(&value->value, context, &UA_TYPES[UA_TYPES_UINT32]);
}

/* Clients are told limits that keep a request to about 50 ms. Larger requests are served all the
 * same, since some clients never ask and could not work otherwise. */
static void advise_limits(UA_Server *library)
{
    static const struct {
        UA_UInt32 node, value;
    } limits[] = {
        {UA_NS0ID_SERVER_SERVERCAPABILITIES_OPERATIONLIMITS_MAXNODESPERREAD, 20000},
        /* To change or delete one item, the library goes through its whole subscription. */
        {UA_NS0ID_SERVER_SERVERCAPABILITIES_OPERATIONLIMITS_MAXMONITOREDITEMSPERCALL, 50},
    };
    for (size_t i = 0; i < ARRAY_LEN(limits); i++) {
        UA_NodeId id = UA_NODEID_NUMERIC(0, limits[i].node);
        UA_Server_setNodeContext(library, id, (void *)&limits[i].value);
        UA_Server_setVariableNode_dataSource(library, id,
                                             (UA_DataSource){read_advised_limit, NULL});
    }
}

/* The library cannot be made to end a request with a fitting status. It takes a node that it does
 * not get for one that does not exist, so that reply must not be sent. */
bool opcua_may_browse(struct opcua_server *server)
{
    if (!server->peer)
        return true;
    if (++server->browsed_nodes == LONG_BROWSE)
        UA_Server_getConfig(server->library)->maxReferencesPerNode = FEW_REFERENCES;
    if (server->browsed_nodes == MAX_BROWSED_NODES) {
        server->counts.overlong_browses++;
        opcua_log_refusal(server, "one request searched %d nodes; let it browse fewer at a time",
                          MAX_BROWSED_NODES);
        transport_close_current(server->transport);
    }
    return server->browsed_nodes < MAX_BROWSED_NODES;
}

void opcua_input_begins(struct opcua_server *server, const char *peer)
{
    UA_ServerConfig *config = UA_Server_getConfig(server->library);
    sessions_make_room(server->sessions);
    config->maxReferencesPerNode = MAX_REFERENCES;
    server->browsed_nodes = 0;
    server->peer = peer;
    server->cause_is_logged = false;
    server->rejected_sessions = rejected_sessions(server);
}

void opcua_input_ends(struct opcua_server *server)
{
    if (rejected_sessions(server) != server->rejected_sessions) {
        server->counts.refused_sessions++;
        if (!server->cause_is_logged)
            opcua_log_refusal(server, "its session has ended, or fits no endpoint; let it connect "
                                      "anonymously, with a security mode that is offered");
    }
    requests_take_calls(server->requests);
    nodestore_drop_folders(server->nodestore);
    server->peer = NULL;
    server->refuses_item = false;
    run_library(server);
}

/* Access control. */

static UA_UInt32 no_writable_attributes(UA_Server *library, UA_AccessControl *control,
                                        const UA_NodeId *session, void *session_context,
                                        const UA_NodeId *id, void *context)
{
    return 0;
}

static UA_Boolean may_request(UA_Server *library, UA_AccessControl *control,
                              const UA_NodeId *session, void *session_context, const UA_NodeId *id,
                              void *context)
{
    const struct opcua_node *node = nodestore_node(id, context);
    return node && request_is_allowed(server_of(library), node);
}

static UA_Byte access_level(UA_Server *library, UA_AccessControl *control, const UA_NodeId *session,
                            void *session_context, const UA_NodeId *id, void *context)
{
    return may_request(library, control, session, session_context, id, context)
               ? UA_ACCESSLEVELMASK_READ | UA_ACCESSLEVELMASK_WRITE
               : UA_ACCESSLEVELMASK_READ;
}

/* The standard's own methods concern only the caller's subscriptions. Debian's library also has
 * those that set up publishers, which no client may call. */
static bool is_harmless_method(const UA_NodeId *id)
{
    return id->namespaceIndex == 0 && id->identifierType == UA_NODEIDTYPE_NUMERIC &&
           (id->identifier.numeric == UA_NS0ID_SERVER_GETMONITOREDITEMS ||
            id->identifier.numeric == UA_NS0ID_SERVER_RESENDDATA);
}

static UA_Boolean may_call(UA_Server *library, UA_AccessControl *control, const UA_NodeId *session,
                           void *session_context, const UA_NodeId *id, void *context)
{
    return is_harmless_method(id) ||
           may_request(library, control, session, session_context, id, context);
}

/* Not asked of our own method; see requests.c. */
static UA_Boolean may_call_on(UA_Server *library, UA_AccessControl *control,
                              const UA_NodeId *session, void *session_context, const UA_NodeId *id,
                              void *context, const UA_NodeId *object, void *object_context)
{
    return is_harmless_method(id);
}

#define REFUSE(name, item_type)                                                                    \
    static UA_Boolean name(UA_Server *library, UA_AccessControl *control,                          \
                           const UA_NodeId *session, void *session_context, const item_type *item) \
    {                                                                                              \
        return false;                                                                              \
    }

REFUSE(refuse_new_node, UA_AddNodesItem)
REFUSE(refuse_new_reference, UA_AddReferencesItem)
REFUSE(refuse_to_delete_node, UA_DeleteNodesItem)
REFUSE(refuse_to_delete_reference, UA_DeleteReferencesItem)

static UA_StatusCode set_access_control(UA_ServerConfig *config)
{
    UA_AccessControl *control = &config->accessControl;
    config->sessionPKI.verifyCertificate = NULL; /* or users could log in with certificates */
    UA_StatusCode status =
        UA_AccessControl_default(config, true, &UA_SECURITY_POLICY_NONE_URI, 0, NULL);
    control->getUserRightsMask = no_writable_attributes;
    control->getUserAccessLevel = access_level;
    control->getUserExecutable = may_call;
    control->getUserExecutableOnObject = may_call_on;
    control->allowAddNode = refuse_new_node;
    control->allowAddReference = refuse_new_reference;
    control->allowDeleteNode = refuse_to_delete_node;
    control->allowDeleteReference = refuse_to_delete_reference;
    sessions_watch(config);
    return status;
}

/* Encryption. */

static UA_StatusCode verify_client(const UA_CertificateVerification *verification,
                                   const UA_ByteString *certificate)
{
    struct opcua_server *server = verification->context;
    const struct opcua_settings *settings = server->section->settings;
    char description[CERTIFICATE_DESCRIPTION_SIZE];
    if (trust_includes(server->trust, certificate))
        return UA_STATUSCODE_GOOD;
    server->counts.untrusted++;
    opcua_log_refusal(server, "its certificate is not trusted; copy it into %s and reload (%s)",
                      settings->trust_dir, certificate_describe(certificate, description));
    return UA_STATUSCODE_BADSECURITYCHECKSFAILED;
}

/* The policy None stays for discovery, since that is how clients learn of the others. */
static UA_StatusCode add_encrypted_endpoints(UA_ServerConfig *config,
                                             const struct opcua_identity *identity)
{
    const UA_ByteString *certificate = &identity->certificate, *key = &identity->key;
    config->securityPolicyNoneDiscoveryOnly = true;
    config->secureChannelPKI.verifyCertificate = verify_client;
    config->secureChannelPKI.context = config->context;
    UA_StatusCode status =
        UA_ServerConfig_addSecurityPolicyBasic256Sha256(config, certificate, key);
    if (!status)
        status = UA_ServerConfig_addSecurityPolicyAes128Sha256RsaOaep(config, certificate, key);
    if (!status)
        status = UA_ServerConfig_addSecurityPolicyAes256Sha256RsaPss(config, certificate, key);
    for (size_t i = 0; !status && i < config->securityPoliciesSize; i++)
        status = UA_ServerConfig_addEndpoint(config, config->securityPolicies[i].policyUri,
                                             UA_MESSAGESECURITYMODE_SIGNANDENCRYPT);
    return status ? status : UA_ServerConfig_addSecurityPolicyNone(config, certificate);
}

static UA_StatusCode add_plain_endpoint(UA_ServerConfig *config)
{
    UA_StatusCode status = UA_ServerConfig_addSecurityPolicyNone(config, NULL);
    return status ? status
                  : UA_ServerConfig_addEndpoint(config, UA_SECURITY_POLICY_NONE_URI,
                                                UA_MESSAGESECURITYMODE_NONE);
}

/* The configuration. */

static void set_limits(UA_ServerConfig *config, uint32_t max_clients)
{
    config->tcpBufSize = CHUNK_SIZE;
    config->tcpMaxMsgSize = MAX_MESSAGE;
    config->tcpMaxChunks = MAX_MESSAGE / MIN_CHUNK_SIZE;
    config->maxSessions = config->maxSecureChannels =
        (UA_UInt16)(SESSIONS_PER_CLIENT * max_clients);
    config->maxSessionTimeout = MAX_SESSION_TIMEOUT_MS;
    config->maxNodesPerRead = config->maxNodesPerRegisterNodes = MAX_NODES;
    config->maxMonitoredItemsPerCall = MAX_NODES;
    config->maxNodesPerWrite = config->maxNodesPerMethodCall = MAX_OPERATIONS;
    config->maxNodesPerBrowse = config->maxNodesPerNodeManagement = MAX_OPERATIONS;
    config->maxNodesPerTranslateBrowsePathsToNodeIds = MAX_PATHS;
    config->asyncOperationTimeout = CALL_TIMEOUT_MS;
    config->maxSubscriptions = MAX_SUBSCRIPTIONS;
    config->maxMonitoredItems = MAX_MONITORED_ITEMS;
    config->maxMonitoredItemsPerSubscription = MAX_SUBSCRIPTION_SIZE;
    config->maxPublishReqPerSession = MAX_PUBLISH_REQUESTS;
    config->maxRetransmissionQueueSize = MAX_UNACKNOWLEDGED;
    config->queueSizeLimits = (UA_UInt32Range){1, MAX_QUEUE};
    config->samplingIntervalLimits = (UA_DurationRange){0, 0}; /* see nodestore.c */
    config->verifyRequestTimestamp = UA_RULEHANDLING_ACCEPT;
}

static void set_text(UA_String *field, const char *text)
{
    UA_String_clear(field);
    *field = UA_String_fromChars(text);
}

static void set_names(UA_ServerConfig *config, const struct endpoint *listen, const char *uri)
{
    UA_ApplicationDescription *application = &config->applicationDescription;
    char host[HOST_SIZE], url[HOST_SIZE + 32];
    set_text(&application->applicationUri, uri);
    set_text(&application->applicationName.text, "lwgate");
    set_text(&application->productUri, OPCUA_NAMESPACE_URI);
    set_text(&config->buildInfo.productUri, OPCUA_NAMESPACE_URI);
    set_text(&config->buildInfo.productName, "lwgate");
    set_text(&config->buildInfo.manufacturerName, "The lwgate maintainers");
    set_text(&config->buildInfo.softwareVersion, LWGATE_VERSION);

    /* Only for a client that does not say which address it used. */
    if (endpoint_is_wildcard(listen))
        text_format(url, sizeof url, "opc.tcp://%s:%u", host_name(host), endpoint_port(listen));
    else
        text_format(url, sizeof url, "opc.tcp://%s", listen->text);
    application->discoveryUrls = must(UA_Array_new(1, &UA_TYPES[UA_TYPES_STRING]));
    application->discoveryUrlsSize = 1;
    set_text(application->discoveryUrls, url);
}

/* While the library's server is made, it sets one timer, which sends the results of methods once a
 * second. That function is noted, so that a result can be sent at once. */
static UA_Callback first_timer;

static UA_StatusCode note_timer(UA_EventLoop *loop, UA_Callback callback, void *application,
                                void *data, UA_Double interval_ms, UA_DateTime *base,
                                UA_TimerPolicy policy, UA_UInt64 *id)
{
    first_timer = callback;
    return UA_STATUSCODE_GOOD;
}

/* Later timers are those of subscriptions. Nothing else tells of one that is made. */
static UA_StatusCode note_subscription(UA_EventLoop *loop, UA_Callback callback, void *application,
                                       void *data, UA_Double interval_ms, UA_DateTime *base,
                                       UA_TimerPolicy policy, UA_UInt64 *id)
{
    struct opcua_server *server = loop->logger->context;
    sessions_note_subscription(server->sessions);
    return server->add_timer(loop, callback, application, data, interval_ms, base, policy, id);
}

static UA_Server *make_library(struct opcua_server *server, UA_ServerConfig *config)
{
    UA_EventLoop *loop = config->eventLoop;
    server->add_timer = loop->addCyclicCallback;
    loop->addCyclicCallback = note_timer;
    UA_Server *library = must(UA_Server_newWithConfig(config));
    loop->addCyclicCallback = note_subscription;
    server->send_results = must((void *)first_timer);
    return library;
}

static UA_StatusCode configure(struct opcua_server *server, const struct opcua_identity *identity,
                               UA_ServerConfig *config)
{
    const struct opcua_settings *settings = server->section->settings;
    char uri[APPLICATION_URI_SIZE];
    server->logger = (UA_Logger){.log = log_for_library, .context = server};
    *config = (UA_ServerConfig){.context = server,
                                .logging = &server->logger,
                                .eventLoop = must(UA_EventLoop_new_POSIX(&server->logger))};
    config->eventLoop->registerEventSource(config->eventLoop,
                                           transport_event_source(server->transport));
    UA_StatusCode status =
        UA_ServerConfig_setBasics_withPort(config, endpoint_port(&settings->listen));
    if (status)
        return status;
    set_limits(config, settings->max_clients);
    set_names(config, &settings->listen, identity ? identity->uri : own_application_uri(uri));
    status = identity ? add_encrypted_endpoints(config, identity) : add_plain_endpoint(config);
    return status ? status : set_access_control(config);
}

bool opcua_server_start(struct opcua_server *server, const struct opcua_identity *identity)
{
    UA_ServerConfig config;
    UA_StatusCode status = configure(server, identity, &config);
    if (status) {
        UA_ServerConfig_clean(&config);
    } else {
        server->library = make_library(server, &config);
        UA_Server_addNamespace(server->library, OPCUA_NAMESPACE_URI);
        advise_limits(server->library);
        server->nodestore = nodestore_new(server);
        server->library_timer = timer_new(engine_loop(server->engine), run_library, server);
        timer_at(server->library_timer, 0);
        status = UA_Server_run_startup(server->library);
    }
    if (status) {
        log_error("%s: open62541 cannot start: %s", server->section->label,
                  UA_StatusCode_name(status));
        opcua_server_stop(server);
    }
    return !status;
}

void opcua_server_stop(struct opcua_server *server)
{
    if (!server->library)
        return;
    requests_forget_calls(server->requests);
    transport_detach(server->transport);
    UA_Server_run_shutdown(server->library);
    UA_Server_delete(server->library);
    server->library = NULL;
    nodestore_free(server->nodestore);
    timer_free(server->library_timer);
}
