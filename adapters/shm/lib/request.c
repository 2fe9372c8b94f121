/* The requester's side of the command segment. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "adapters/shm/lib/handle.h"

enum {
    HEARTBEAT_CHECK_MS = 100,
    RETRY_MS = 2,
    MAX_RESULT_BYTES = 1 << 20,
    FLAGS_WORD = 10,
    FLAG_KEEP = 1,
    COMMAND_OFFSET = offsetof(struct daqnet_commands, command),
};

void daqnet_release_lock(struct daqnet_command_lock *lock)
{
    if (!lock->commands)
        return;
    daqnet_unmap(lock->commands, sizeof *lock->commands);
    close(lock->fd);
    lock->commands = NULL;
}

static uint32_t random_word(void)
{
    uint32_t word;
    if (getrandom(&word, sizeof word, GRND_NONBLOCK) != sizeof word)
        word = (uint32_t)getpid() * 0x9E3779B1u + (uint32_t)daqnet_now_ms();
    return word;
}

static int open_commands(const struct daqnet *handle, struct daqnet_command_lock *lock)
{
    int fd = daqnet_segment_open(handle->command_path, O_RDWR);
    if (fd < 0)
        return errno == EACCES || errno == EROFS ? DAQNET_DENIED : DAQNET_FAULT;
    *lock = (struct daqnet_command_lock){
        .fd = fd, .run = handle->view.map.run, .owner = random_word(), .tag = random_word()};
    lock->commands = daqnet_map(fd, sizeof *lock->commands, false);
    if (!lock->commands) {
        close(fd);
        return DAQNET_FAULT;
    }
    return commands_are_of_run(lock->commands, lock->run) ? DAQNET_OK : DAQNET_FAULT;
}

static bool lock_mailbox(struct daqnet_command_lock *lock)
{
    for (lock->mailbox = 0; lock->mailbox < DAQNET_MAILBOXES; lock->mailbox++)
        if (daqnet_lock(lock->fd, mailbox_offset(lock->mailbox)))
            return true;
    return false;
}

static bool lock_command_word(struct daqnet_command_lock *lock)
{
    return daqnet_lock(lock->fd, COMMAND_OFFSET);
}

static bool lock_is_valid(const struct daqnet *handle, const struct daqnet_command_lock *lock)
{
    return lock->commands && view_is_live(&handle->view) &&
           commands_are_of_run(lock->commands, handle->view.map.run);
}

static int acquire_lock(struct daqnet *handle, struct daqnet_command_lock *lock,
                        bool (*try_lock)(struct daqnet_command_lock *), int64_t deadline)
{
    int result = daqnet_follow(handle);
    if (result != DAQNET_OK || lock_is_valid(handle, lock))
        return result;
    daqnet_release_lock(lock);
    result = open_commands(handle, lock);
    while (result == DAQNET_OK && !try_lock(lock)) {
        if (!lock_is_valid(handle, lock))
            return DAQNET_FAULT;
        if (time_left(deadline, 1) <= 0)
            return DAQNET_BUSY;
        daqnet_sleep(RETRY_MS);
    }
    return result;
}

/* A write, unlike a store to the mapping, wakes the gateway. */
static bool write_commands(const struct daqnet_command_lock *lock, const void *bytes, size_t size,
                           size_t offset)
{
    return pwrite(lock->fd, bytes, size, (off_t)offset) == (ssize_t)size;
}

static int await_word(const struct daqnet *handle, const struct daqnet_command_lock *lock,
                      const uint32_t *word, uint32_t wanted, int64_t deadline)
{
    for (uint32_t value; (value = LOAD(*word)) != wanted;) {
        if (!lock_is_valid(handle, lock))
            return LOAD(*word) == wanted ? DAQNET_OK : DAQNET_FAULT;
        int64_t left = time_left(deadline, HEARTBEAT_CHECK_MS);
        if (left <= 0)
            return DAQNET_TIMEOUT;
        daqnet_futex_wait(word, value, left);
    }
    return DAQNET_OK;
}

static bool send_request(struct daqnet_command_lock *lock, struct daqnet_request *request)
{
    lock->tag += lock->tag == UINT32_MAX ? 2 : 1;
    request->tag = lock->tag;
    request->owner = lock->owner;
    request->check = CHECK_OF(request, lock->run, mailbox_offset(lock->mailbox));
    return write_commands(lock, request, sizeof *request, mailbox_offset(lock->mailbox));
}

static int request_and_wait(struct daqnet *handle, struct daqnet_request *request, int64_t deadline,
                            struct daqnet_answer *answer)
{
    struct daqnet_command_lock *lock = &handle->lock;
    const struct daqnet_answer *shared = &lock->commands->mailboxes[lock->mailbox].answer;
    if (!send_request(lock, request))
        return DAQNET_FAULT;
    int result = await_word(handle, lock, &shared->tag, request->tag, deadline);
    if (result != DAQNET_OK) {
        /* So that a gateway which was only held up does not act long after we gave up. */
        send_request(lock, &(struct daqnet_request){.action = DAQNET_ACTION_CANCEL});
        return result;
    }
    *answer = *shared;
    bool valid = answer->check == CHECK_OF(answer, lock->run, answer_offset(lock->mailbox)) &&
                 answer->offset == request->offset && answer->length <= MAX_RESULT_BYTES;
    return valid ? DAQNET_OK : DAQNET_DAMAGED;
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
        int result = request_and_wait(handle, &request, deadline, answer);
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
    int result = acquire_lock(handle, &handle->lock, lock_mailbox, deadline);
    if (result == DAQNET_OK)
        result = request_and_wait(handle, &request, deadline, &answer);
    if (result == DAQNET_OK)
        result = fetch_result(handle, &answer, deadline);
    if (result == DAQNET_OK) {
        *reply = (struct daqnet_reply){
            .code = answer.code, .length = answer.length, .bytes = handle->result};
        memcpy(reply->cause, answer.cause, sizeof answer.cause);
    }
    if (result != DAQNET_OK || !(words[FLAGS_WORD] & FLAG_KEEP))
        daqnet_release_lock(&handle->lock);
    return result;
}

static int command_and_wait(const struct daqnet *handle, const struct daqnet_command_lock *lock,
                            bool run, int64_t deadline, uint32_t *code)
{
    const struct daqnet_ack_word *shared = &lock->commands->ack;
    uint32_t tag = lock->tag >> 8;
    if (!tag || tag == LOAD(shared->ack) >> 8)
        tag = tag % 0xFFFFFF + 1;
    struct daqnet_command_word word = {.command = tag << 8 | (run ? DAQNET_COMMAND_RUN : 0)};
    word.check = CHECK_OF(&word, lock->run, COMMAND_OFFSET);
    if (!write_commands(lock, &word, sizeof word, COMMAND_OFFSET))
        return DAQNET_FAULT;
    int result = await_word(handle, lock, &shared->ack, word.command, deadline);
    if (result != DAQNET_OK) {
        write_commands(lock, &(struct daqnet_command_word){0}, sizeof word, COMMAND_OFFSET);
        return result;
    }
    struct daqnet_ack_word ack = *shared;
    if (ack.check != CHECK_OF(&ack, lock->run, offsetof(struct daqnet_commands, ack)))
        return DAQNET_DAMAGED;
    *code = ack.code;
    return DAQNET_OK;
}

int daqnet_command(struct daqnet *handle, int run, int timeout_ms, struct daqnet_reply *reply)
{
    *reply = (struct daqnet_reply){0};
    int64_t deadline = deadline_after(timeout_ms);
    struct daqnet_command_lock lock = {0};
    int result = acquire_lock(handle, &lock, lock_command_word, deadline);
    if (result == DAQNET_OK)
        result = command_and_wait(handle, &lock, run, deadline, &reply->code);
    daqnet_release_lock(&lock);
    return result;
}
