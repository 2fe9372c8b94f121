/* The requester's side of the command segment. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "adapters/shm/lib/handle.h"

enum {
    LOOK_MS = 100,
    RETRY_MS = 2,
    MAX_RESULT_BYTES = 1 << 20,
    FLAGS_WORD = 10,
    FLAG_KEEP = 1,
    COMMAND_OFFSET = offsetof(struct daqnet_commands, command),
};

void daqnet_release_claim(struct claim *claim)
{
    if (!claim->commands)
        return;
    daqnet_unmap(claim->commands, sizeof *claim->commands);
    close(claim->fd);
    claim->commands = NULL;
}

static uint32_t random_word(void)
{
    uint32_t word;
    if (getrandom(&word, sizeof word, GRND_NONBLOCK) != sizeof word)
        word = (uint32_t)getpid() * 0x9E3779B1u + (uint32_t)daqnet_now_ms();
    return word;
}

static int open_commands(const struct daqnet *handle, struct claim *claim)
{
    int fd = daqnet_segment_open(handle->command_path, O_RDWR);
    if (fd < 0)
        return errno == EACCES || errno == EROFS ? DAQNET_DENIED : DAQNET_FAULT;
    *claim = (struct claim){
        .fd = fd, .run = handle->view.map.run, .owner = random_word(), .tag = random_word()};
    claim->commands = daqnet_map(fd, sizeof *claim->commands, false);
    if (!claim->commands) {
        close(fd);
        return DAQNET_FAULT;
    }
    return commands_are_of_run(claim->commands, claim->run) ? DAQNET_OK : DAQNET_FAULT;
}

static bool lock_mailbox(struct claim *claim)
{
    for (claim->mailbox = 0; claim->mailbox < DAQNET_MAILBOXES; claim->mailbox++)
        if (daqnet_lock(claim->fd, mailbox_offset(claim->mailbox)))
            return true;
    return false;
}

static bool lock_command_word(struct claim *claim)
{
    return daqnet_lock(claim->fd, COMMAND_OFFSET);
}

static bool claim_holds(const struct daqnet *handle, const struct claim *claim)
{
    return claim->commands && view_is_live(&handle->view) &&
           commands_are_of_run(claim->commands, handle->view.map.run);
}

static int stake_claim(struct daqnet *handle, struct claim *claim, bool (*lock)(struct claim *),
                       int64_t deadline)
{
    int result = daqnet_follow(handle);
    if (result != DAQNET_OK || claim_holds(handle, claim))
        return result;
    daqnet_release_claim(claim);
    result = open_commands(handle, claim);
    while (result == DAQNET_OK && !lock(claim)) {
        if (!claim_holds(handle, claim))
            return DAQNET_FAULT;
        if (time_left(deadline, 1) <= 0)
            return DAQNET_BUSY;
        daqnet_sleep(RETRY_MS);
    }
    return result;
}

/* A write, unlike a store to the mapping, wakes the gateway. */
static bool put(const struct claim *claim, const void *bytes, size_t size, size_t offset)
{
    return pwrite(claim->fd, bytes, size, (off_t)offset) == (ssize_t)size;
}

static int await_word(const struct daqnet *handle, const struct claim *claim, const uint32_t *word,
                      uint32_t wanted, int64_t deadline)
{
    for (uint32_t value; (value = LOAD(*word)) != wanted;) {
        if (!claim_holds(handle, claim))
            return LOAD(*word) == wanted ? DAQNET_OK : DAQNET_FAULT;
        int64_t left = time_left(deadline, LOOK_MS);
        if (left <= 0)
            return DAQNET_TIMEOUT;
        daqnet_futex_wait(word, value, left);
    }
    return DAQNET_OK;
}

static bool send_request(struct claim *claim, struct daqnet_request *request)
{
    claim->tag += claim->tag == UINT32_MAX ? 2 : 1;
    request->tag = claim->tag;
    request->owner = claim->owner;
    request->check = CHECK_OF(request, claim->run, mailbox_offset(claim->mailbox));
    return put(claim, request, sizeof *request, mailbox_offset(claim->mailbox));
}

static int exchange(struct daqnet *handle, struct daqnet_request *request, int64_t deadline,
                    struct daqnet_answer *answer)
{
    struct claim *claim = &handle->claim;
    const struct daqnet_answer *shared = &claim->commands->mailboxes[claim->mailbox].answer;
    if (!send_request(claim, request))
        return DAQNET_FAULT;
    int result = await_word(handle, claim, &shared->tag, request->tag, deadline);
    if (result != DAQNET_OK) {
        /* So that a gateway which was only held up does not act long after we gave up. */
        send_request(claim, &(struct daqnet_request){.action = DAQNET_ACTION_CANCEL});
        return result;
    }
    *answer = *shared;
    bool sound = answer->check == CHECK_OF(answer, claim->run, answer_offset(claim->mailbox)) &&
                 answer->offset == request->offset && answer->length <= MAX_RESULT_BYTES;
    return sound ? DAQNET_OK : DAQNET_DAMAGED;
}

/* `answer` holds the first page. */
static int fetch_result(struct daqnet *handle, struct daqnet_answer *answer, int64_t deadline)
{
    uint32_t length = answer->length;
    free(handle->result);
    handle->result = malloc((size_t)length + DAQNET_PAGE_BYTES);
    if (!handle->result)
        return DAQNET_FAULT;
    for (uint32_t offset = 0;;) {
        memcpy(handle->result + offset, answer->page, DAQNET_PAGE_BYTES);
        offset += DAQNET_PAGE_BYTES;
        if (offset >= length)
            return DAQNET_OK;
        struct daqnet_request request = {.action = DAQNET_ACTION_PAGE, .offset = offset};
        int result = exchange(handle, &request, deadline, answer);
        if (result != DAQNET_OK || answer->length != length)
            return result != DAQNET_OK ? result : DAQNET_DAMAGED;
    }
}

int daqnet_operate(struct daqnet *handle, const uint16_t words[DAQNET_OPERATION_WORDS],
                   int timeout_ms, struct daqnet_reply *reply)
{
    *reply = (struct daqnet_reply){0};
    int64_t deadline = deadline_after(timeout_ms);
    struct daqnet_request request = {.action = DAQNET_ACTION_START};
    memcpy(request.words, words, sizeof request.words);
    struct daqnet_answer answer;
    int result = stake_claim(handle, &handle->claim, lock_mailbox, deadline);
    if (result == DAQNET_OK)
        result = exchange(handle, &request, deadline, &answer);
    if (result == DAQNET_OK)
        result = fetch_result(handle, &answer, deadline);
    if (result == DAQNET_OK) {
        *reply = (struct daqnet_reply){
            .code = answer.code, .length = answer.length, .bytes = handle->result};
        memcpy(reply->cause, answer.cause, sizeof answer.cause);
    }
    if (result != DAQNET_OK || !(words[FLAGS_WORD] & FLAG_KEEP))
        daqnet_release_claim(&handle->claim);
    return result;
}

static int exchange_command(const struct daqnet *handle, const struct claim *claim, bool run,
                            int64_t deadline, uint32_t *code)
{
    const struct daqnet_ack_word *shared = &claim->commands->ack;
    uint32_t tag = claim->tag >> 8;
    if (!tag || tag == LOAD(shared->ack) >> 8)
        tag = tag % 0xFFFFFF + 1;
    struct daqnet_command_word word = {.command = tag << 8 | (run ? DAQNET_COMMAND_RUN : 0)};
    word.check = CHECK_OF(&word, claim->run, COMMAND_OFFSET);
    if (!put(claim, &word, sizeof word, COMMAND_OFFSET))
        return DAQNET_FAULT;
    int result = await_word(handle, claim, &shared->ack, word.command, deadline);
    if (result != DAQNET_OK) {
        put(claim, &(struct daqnet_command_word){0}, sizeof word, COMMAND_OFFSET);
        return result;
    }
    struct daqnet_ack_word ack = *shared;
    if (ack.check != CHECK_OF(&ack, claim->run, offsetof(struct daqnet_commands, ack)))
        return DAQNET_DAMAGED;
    *code = ack.code;
    return DAQNET_OK;
}

int daqnet_command(struct daqnet *handle, int run, int timeout_ms, struct daqnet_reply *reply)
{
    *reply = (struct daqnet_reply){0};
    int64_t deadline = deadline_after(timeout_ms);
    struct claim claim = {0};
    int result = stake_claim(handle, &claim, lock_command_word, deadline);
    if (result == DAQNET_OK)
        result = exchange_command(handle, &claim, run, deadline, &reply->code);
    daqnet_release_claim(&claim);
    return result;
}
