#include "adapters/opcua/certificates.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ifaddrs.h>
#include <limits.h>
#include <mbedtls/asn1write.h>
#include <mbedtls/md.h>
#include <mbedtls/oid.h>
#include <mbedtls/pem.h>
#include <mbedtls/version.h>
#include <mbedtls/x509_crt.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "adapters/opcua/nodes.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"

/* The dates are fixed, because the clock may be wrong when the certificate is made. */
#define VALID_FROM "20000101000000"
#define VALID_UNTIL "20991231235959"

enum {
    MAX_FILE = 1 << 16,
    MAX_TRUSTED = 1000,
    MAX_DER = 4096,
    KEY_BITS = 2048,
    MAX_KEY_BITS = 4096,
    RSA_EXPONENT = 65537,
    SHA1_SIZE = 20,
    /* The tags of a certificate's alternative names. */
    NAME_DNS = 0x82,
    NAME_URI = 0x86,
    NAME_ADDRESS = 0x87,
    MAX_NAMES = 1024, /* bytes */
};

/* Debian 12 has Mbed TLS 2, and Debian 13 has version 3. */
#if MBEDTLS_VERSION_MAJOR < 3
#define WITH_RANDOM
#else
#define WITH_RANDOM , fill_random, NULL
#endif

static int fill_random(void *context, unsigned char *bytes, size_t length)
{
    for (ssize_t got; length; bytes += got, length -= (size_t)got)
        if ((got = getrandom(bytes, length, 0)) < 0)
            return -1;
    return 0;
}

static UA_ByteString copy_bytes(struct arena *arena, const void *bytes, size_t length)
{
    return (UA_ByteString){length,
                           length ? memcpy(arena_alloc(arena, length, 1), bytes, length) : NULL};
}

struct opcua_identity identity_copy(const struct opcua_identity *identity, struct arena *arena)
{
    struct opcua_identity copy = *identity;
    copy.certificate = copy_bytes(arena, identity->certificate.data, identity->certificate.length);
    copy.key = copy_bytes(arena, identity->key.data, identity->key.length);
    return copy;
}

const char *host_name(char name[HOST_SIZE])
{
    memset(name, 0, HOST_SIZE);
    return gethostname(name, HOST_SIZE - 1) == 0 && *name ? name : "localhost";
}

const char *own_application_uri(char uri[APPLICATION_URI_SIZE])
{
    char host[HOST_SIZE];
    return text_format(uri, APPLICATION_URI_SIZE, OPCUA_NAMESPACE_URI ":%s", host_name(host));
}

bool trust_includes(const struct opcua_trust *trust, const UA_ByteString *chain)
{
    for (const UA_ByteString *each = trust->certificates;
         each && each < trust->certificates + trust->count; each++)
        if (each->length <= chain->length && memcmp(each->data, chain->data, each->length) == 0)
            return true;
    return false;
}

const char *certificate_describe(const UA_ByteString *certificate,
                                 char text[CERTIFICATE_DESCRIPTION_SIZE])
{
    mbedtls_x509_crt parsed;
    char subject[CERTIFICATE_DESCRIPTION_SIZE] = "";
    uint8_t hash[SHA1_SIZE] = {0};
    mbedtls_x509_crt_init(&parsed);
    text_format(text, CERTIFICATE_DESCRIPTION_SIZE, "it cannot be read");
    if (mbedtls_x509_crt_parse_der(&parsed, certificate->data, certificate->length) == 0) {
        mbedtls_x509_dn_gets(subject, sizeof subject, &parsed.subject);
        mbedtls_md(mbedtls_md_info_from_type(MBEDTLS_MD_SHA1), parsed.raw.p, parsed.raw.len, hash);
        text_format(text, CERTIFICATE_DESCRIPTION_SIZE, "SHA-1 ");
        for (size_t i = 0; i < sizeof hash; i++)
            text_append(text, CERTIFICATE_DESCRIPTION_SIZE, "%02X", hash[i]);
        text_append(text, CERTIFICATE_DESCRIPTION_SIZE, ", %s", subject);
    }
    mbedtls_x509_crt_free(&parsed);
    return text;
}

/* Reading. */

/* Returns NULL, or what is wrong. Exactly one of `certificate` and `key` is given. */
static const char *parse_file(const char *path, mbedtls_x509_crt *certificate,
                              mbedtls_pk_context *key)
{
    size_t length;
    char *text = file_read(path, MAX_FILE, &length);
    if (!text)
        return file_error(errno);
    const uint8_t *bytes = (const uint8_t *)text;
    length += strstr(text, "-----BEGIN") != NULL; /* PEM is parsed with its NUL */
    int error = key ? mbedtls_pk_parse_key(key, bytes, length, NULL, 0 WITH_RANDOM)
                    : mbedtls_x509_crt_parse(certificate, bytes, length);
    free(text);
    return !error ? NULL
           : key  ? "it is not a private key in PEM or DER, without a password"
                  : "it is not a certificate in PEM or DER";
}

static bool find_uri(const mbedtls_x509_crt *certificate, char uri[APPLICATION_URI_SIZE])
{
    for (const mbedtls_x509_sequence *name = &certificate->subject_alt_names; name;
         name = name->next) {
        if (name->buf.tag == NAME_URI && name->buf.len < APPLICATION_URI_SIZE) {
            text_format(uri, APPLICATION_URI_SIZE, "%.*s", (int)name->buf.len, name->buf.p);
            return *uri && strcmp(uri, OPCUA_NAMESPACE_URI) != 0;
        }
    }
    return false;
}

static bool take_key(mbedtls_pk_context *key, struct arena *arena, struct opcua_identity *identity)
{
    uint8_t der[MAX_DER];
    int length = mbedtls_pk_write_key_der(key, der, sizeof der);
    if (length > 0)
        identity->key = copy_bytes(arena, der + sizeof der - length, (size_t)length);
    return length > 0;
}

/* Returns NULL, or what is wrong. */
static const char *take_identity(mbedtls_x509_crt *certificate, mbedtls_pk_context *key,
                                 struct arena *arena, struct opcua_identity *identity)
{
    size_t bits = mbedtls_pk_get_bitlen(key);
    if (mbedtls_pk_get_type(key) != MBEDTLS_PK_RSA || bits < KEY_BITS || bits > MAX_KEY_BITS)
        return "OPC UA needs an RSA key of 2048 to 4096 bits";
    if (mbedtls_pk_check_pair(&certificate->pk, key WITH_RANDOM) != 0 ||
        !take_key(key, arena, identity))
        return "the private key belongs to another certificate";
    if (!find_uri(certificate, identity->uri))
        return "it names no application; give it a subjectAltName such as URI:urn:lwgate:HOST";
    identity->certificate = copy_bytes(arena, certificate->raw.p, certificate->raw.len);
    return NULL;
}

bool identity_read(const char *certificate_file, const char *key_file, struct arena *arena,
                   struct opcua_identity *identity, struct diag *diag, unsigned line)
{
    mbedtls_x509_crt certificate;
    mbedtls_pk_context key;
    mbedtls_x509_crt_init(&certificate);
    mbedtls_pk_init(&key);
    const char *path = key_file, *fault = parse_file(key_file, NULL, &key);
    if (!fault)
        fault = parse_file(path = certificate_file, &certificate, NULL);
    if (!fault)
        fault = take_identity(&certificate, &key, arena, identity);
    mbedtls_x509_crt_free(&certificate);
    mbedtls_pk_free(&key);
    return !fault || diag_error(diag, line, "cannot use %s: %s", path, fault);
}

static void trust_file(const char *path, struct arena *arena, struct opcua_trust *trust,
                       struct diag *diag, unsigned line)
{
    mbedtls_x509_crt certificate;
    struct stat status;
    if (stat(path, &status) == 0 && S_ISDIR(status.st_mode))
        return;
    mbedtls_x509_crt_init(&certificate);
    const char *fault = trust->count == MAX_TRUSTED ? "the folder has too many certificates"
                                                    : parse_file(path, &certificate, NULL);
    if (fault)
        diag_warning(diag, line, "trust_dir: leaving out %s: %s", path, fault);
    else
        trust->certificates[trust->count++] =
            copy_bytes(arena, certificate.raw.p, certificate.raw.len);
    mbedtls_x509_crt_free(&certificate);
}

void trust_read(const char *folder, struct arena *arena, struct opcua_trust *trust,
                struct diag *diag, unsigned line)
{
    char path[PATH_MAX];
    DIR *entries = opendir(folder);
    if (!entries) {
        diag_error(diag, line, "trust_dir: cannot read %s: %s", folder, strerror(errno));
        return;
    }
    trust->certificates = arena_alloc(arena, MAX_TRUSTED, sizeof *trust->certificates);
    for (const struct dirent *entry; (entry = readdir(entries));)
        if (entry->d_name[0] != '.')
            trust_file(text_format(path, sizeof path, "%s/%s", folder, entry->d_name), arena, trust,
                       diag, line);
    closedir(entries);
    if (!trust->count)
        diag_warning(diag, line,
                     "trust_dir: %s has no certificate, so no client can connect; copy each "
                     "client's certificate there",
                     folder);
}

/* Making. The library's own function for this would take the dates from the clock. */

/* A DER sequence, with two bytes for its length. */
struct alternative_names {
    uint8_t der[MAX_NAMES];
    size_t length;
};

enum { SEQUENCE_HEADER = 4, MAX_SHORT_LENGTH = 127 };

static void add_name(struct alternative_names *names, uint8_t tag, const void *bytes, size_t length)
{
    if (length > MAX_SHORT_LENGTH || SEQUENCE_HEADER + names->length + 2 + length > MAX_NAMES)
        return;
    uint8_t *end = names->der + SEQUENCE_HEADER + names->length;
    end[0] = tag;
    end[1] = (uint8_t)length;
    memcpy(end + 2, bytes, length);
    names->length += 2 + length;
}

static void add_address(struct alternative_names *names, const struct sockaddr *address)
{
    if (address && address->sa_family == AF_INET)
        add_name(names, NAME_ADDRESS, &((const struct sockaddr_in *)address)->sin_addr,
                 sizeof(struct in_addr));
    else if (address && address->sa_family == AF_INET6)
        add_name(names, NAME_ADDRESS, &((const struct sockaddr_in6 *)address)->sin6_addr,
                 sizeof(struct in6_addr));
}

/* Clients compare these with the application's URI, and with the host that they asked for. */
static int set_alternative_names(mbedtls_x509write_cert *draft, const char *uri, const char *host,
                                 const struct endpoint *listen)
{
    struct alternative_names names = {.length = 0};
    struct ifaddrs *interfaces;
    add_name(&names, NAME_URI, uri, strlen(uri));
    add_name(&names, NAME_DNS, host, strlen(host));
    add_name(&names, NAME_DNS, "localhost", strlen("localhost"));
    if (getifaddrs(&interfaces) == 0) {
        for (const struct ifaddrs *each = interfaces; each; each = each->ifa_next)
            add_address(&names, each->ifa_addr);
        freeifaddrs(interfaces);
    } else if (!endpoint_is_wildcard(listen)) {
        add_address(&names, &listen->address.any);
    }
    uint8_t *start = names.der + SEQUENCE_HEADER;
    if (mbedtls_asn1_write_len(&start, names.der, names.length) < 0 ||
        mbedtls_asn1_write_tag(&start, names.der,
                               MBEDTLS_ASN1_CONSTRUCTED | MBEDTLS_ASN1_SEQUENCE) < 0)
        return -1;
    return mbedtls_x509write_crt_set_extension(
        draft, MBEDTLS_OID_SUBJECT_ALT_NAME, MBEDTLS_OID_SIZE(MBEDTLS_OID_SUBJECT_ALT_NAME), 0,
        start, (size_t)(names.der + SEQUENCE_HEADER - start) + names.length);
}

static int set_serial(mbedtls_x509write_cert *draft)
{
    uint8_t serial[16];
    if (fill_random(NULL, serial, sizeof serial) != 0)
        return -1;
    serial[0] = 1; /* it must be positive */
#if MBEDTLS_VERSION_MAJOR < 3
    return mbedtls_mpi_read_binary(&draft->serial, serial, sizeof serial);
#else
    return mbedtls_x509write_crt_set_serial_raw(draft, serial, sizeof serial);
#endif
}

/* What the standard asks of an application's self-signed certificate. */
static int set_usage(mbedtls_x509write_cert *draft)
{
    static const char server_and_client[] =
        "\x30\x14\x06\x08" MBEDTLS_OID_SERVER_AUTH "\x06\x08" MBEDTLS_OID_CLIENT_AUTH;
    return mbedtls_x509write_crt_set_basic_constraints(draft, 0, -1) ||
           mbedtls_x509write_crt_set_subject_key_identifier(draft) ||
           mbedtls_x509write_crt_set_authority_key_identifier(draft) ||
           mbedtls_x509write_crt_set_key_usage(
               draft, MBEDTLS_X509_KU_DIGITAL_SIGNATURE | MBEDTLS_X509_KU_NON_REPUDIATION |
                          MBEDTLS_X509_KU_KEY_ENCIPHERMENT | MBEDTLS_X509_KU_DATA_ENCIPHERMENT |
                          MBEDTLS_X509_KU_KEY_CERT_SIGN) ||
           mbedtls_x509write_crt_set_extension(draft, MBEDTLS_OID_EXTENDED_KEY_USAGE,
                                               MBEDTLS_OID_SIZE(MBEDTLS_OID_EXTENDED_KEY_USAGE), 0,
                                               (const uint8_t *)server_and_client,
                                               sizeof server_and_client - 1);
}

static bool sign_certificate(mbedtls_pk_context *key, const struct endpoint *listen,
                             struct arena *arena, struct opcua_identity *identity)
{
    char host[HOST_SIZE], subject[80];
    uint8_t der[MAX_DER];
    mbedtls_x509write_cert draft;
    text_format(subject, sizeof subject, "CN=lwgate@%.56s,O=lwgate", host_name(host));
    mbedtls_x509write_crt_init(&draft);
    mbedtls_x509write_crt_set_md_alg(&draft, MBEDTLS_MD_SHA256);
    mbedtls_x509write_crt_set_subject_key(&draft, key);
    mbedtls_x509write_crt_set_issuer_key(&draft, key);
    bool failed =
        mbedtls_x509write_crt_set_subject_name(&draft, subject) ||
        mbedtls_x509write_crt_set_issuer_name(&draft, subject) ||
        mbedtls_x509write_crt_set_validity(&draft, VALID_FROM, VALID_UNTIL) || set_serial(&draft) ||
        set_usage(&draft) ||
        set_alternative_names(&draft, own_application_uri(identity->uri), host_name(host), listen);
    int length =
        failed ? -1 : mbedtls_x509write_crt_der(&draft, der, sizeof der, fill_random, NULL);
    mbedtls_x509write_crt_free(&draft);
    if (length > 0)
        identity->certificate = copy_bytes(arena, der + sizeof der - length, (size_t)length);
    return length > 0;
}

static bool make_identity(const struct endpoint *listen, struct arena *arena,
                          struct opcua_identity *identity, struct diag *diag)
{
    mbedtls_pk_context key;
    mbedtls_pk_init(&key);
    bool made =
        mbedtls_pk_setup(&key, mbedtls_pk_info_from_type(MBEDTLS_PK_RSA)) == 0 &&
        mbedtls_rsa_gen_key(mbedtls_pk_rsa(key), fill_random, NULL, KEY_BITS, RSA_EXPONENT) == 0 &&
        take_key(&key, arena, identity) && sign_certificate(&key, listen, arena, identity);
    mbedtls_pk_free(&key);
    return made || diag_error(diag, 0, "Mbed TLS could not make a certificate");
}

/* Storing. */

static void append_pem(char *text, size_t size, const char *label, const UA_ByteString *der)
{
    char header[64], footer[64];
    size_t used = strlen(text), written;
    mbedtls_pem_write_buffer(text_format(header, sizeof header, "-----BEGIN %s-----\n", label),
                             text_format(footer, sizeof footer, "-----END %s-----\n", label),
                             der->data, der->length, (uint8_t *)text + used, size - used, &written);
}

/* One file holds the key and the certificate, so that a crash cannot part them. It is first made
 * empty, since file_replace keeps a file's permissions. */
static bool store_identity(const char *folder, const char *path,
                           const struct opcua_identity *identity)
{
    char text[4 * MAX_DER] = "";
    append_pem(text, sizeof text, "RSA PRIVATE KEY", &identity->key);
    append_pem(text, sizeof text, "CERTIFICATE", &identity->certificate);
    int fd = folder_make(folder) ? open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600) : -1;
    if (fd < 0)
        return false;
    close(fd);
    return chmod(path, 0600) == 0 && file_replace(path, text, strlen(text));
}

static bool has_content(const char *path, const UA_ByteString *content)
{
    size_t length;
    char *bytes = file_read(path, content->length, &length);
    bool same = bytes && length == content->length && memcmp(bytes, content->data, length) == 0;
    free(bytes);
    return same;
}

bool identity_keep(const char *folder, const struct endpoint *listen, struct arena *arena,
                   struct opcua_identity *identity, struct diag *diag)
{
    struct stat status;
    if (!folder)
        return make_identity(listen, arena, identity, diag);
    const char *path = arena_printf(arena, "%s/" OWN_KEY_FILE, folder);
    bool is_missing = stat(path, &status) == 0 ? status.st_size == 0 : errno == ENOENT;
    if (is_missing && !identity->certificate.length &&
        !make_identity(listen, arena, identity, diag))
        return false;
    if (is_missing && !store_identity(folder, path, identity))
        return diag_error(diag, 0, "cannot write %s: %s", path, strerror(errno));
    if (!identity_read(path, path, arena, identity, diag, 0))
        return false;

    path = arena_printf(arena, "%s/" OWN_CERTIFICATE_FILE, folder);
    return has_content(path, &identity->certificate) ||
           file_replace(path, identity->certificate.data, identity->certificate.length) ||
           diag_error(diag, 0, "cannot write %s: %s", path, strerror(errno));
}
