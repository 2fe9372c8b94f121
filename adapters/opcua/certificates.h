/* The server's certificate, and those of the clients that it trusts. */
#pragma once

#include <open62541/types.h>

#include "gateway/base/alloc.h"
#include "gateway/base/diag.h"
#include "gateway/base/net.h"

#define OWN_KEY_FILE "opcua-key.pem"
#define OWN_CERTIFICATE_FILE "opcua-certificate.der"

enum { APPLICATION_URI_SIZE = 128, CERTIFICATE_DESCRIPTION_SIZE = 160 };

struct opcua_identity {
    UA_ByteString certificate, key; /* DER */
    char uri[APPLICATION_URI_SIZE]; /* the application's, from the certificate */
};

struct opcua_trust {
    UA_ByteString *certificates; /* DER */
    size_t count;
};

const char *host_name(char name[HOST_SIZE]);
const char *own_application_uri(char uri[APPLICATION_URI_SIZE]);

/* `chain` begins with the client's own certificate. Only that very certificate counts, whatever
 * its dates, since the gateway's clock may be wrong. */
bool trust_includes(const struct opcua_trust *trust, const UA_ByteString *chain);

/* Its subject and its SHA-1 thumbprint. Returns `text`. */
const char *certificate_describe(const UA_ByteString *certificate,
                                 char text[CERTIFICATE_DESCRIPTION_SIZE]);

/* The rest blocks. The results are in `arena`, and the files may be DER or PEM. */

/* False, with an error at `line`, on failure. */
bool identity_read(const char *certificate_file, const char *key_file, struct arena *arena,
                   struct opcua_identity *identity, struct diag *diag, unsigned line);
void trust_read(const char *folder, struct arena *arena, struct opcua_trust *trust,
                struct diag *diag, unsigned line);

/* Reads the gateway's own identity from `folder`. If none is there, it stores `identity`, which it
 * first makes if that is empty. With a NULL folder it only makes it. False, with an error in
 * `diag`, on failure. */
bool identity_keep(const char *folder, const struct endpoint *listen, struct arena *arena,
                   struct opcua_identity *identity, struct diag *diag);

struct opcua_identity identity_copy(const struct opcua_identity *identity, struct arena *arena);
