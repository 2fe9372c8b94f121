#include "adapters/shm/commands.h"

#include <stdlib.h>

#include "adapters/shm/lib/system.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

static_assert((int)DAQNET_OPERATION_WORDS == OPERATION_WORDS &&
                  (int)DAQNET_SERVICE == OPERATION_LAST &&
                  (int)DAQNET_CODE_NOT_GOOD == RESULT_NOT_GOOD,
              "the public numbers are the engine's");

/* A request that is being written also fails its check, so only a lasting failure counts. */
struct failed_check {
    uint32_t tag;
    nanos since; /* NEVER once it has been counted */
};

struct mailbox {
    struct shm_commands *commands;
    unsigned number;
    struct caller *caller; /* NULL until a request starts */
    uint32_t tag, owner;   /* of the last request */
    struct failed_check failed_check;
};

struct shm_commands {
    struct engine *engine;
    const struct adapter_config *bus;
    struct daqnet_commands *shared;
    uint32_t run;
    struct shm_command_counters *counters;
    bool warned;
    struct caller *word_caller;
    uint32_t word; /* the last command */
    struct failed_check word_failed_check;
    struct mailbox mailboxes[DAQNET_MAILBOXES];
};

static void note_failed_check(struct shm_commands *commands, struct failed_check *failed_check,
                              uint32_t tag)
{
    if (failed_check->tag != tag) {
        *failed_check = (struct failed_check){tag, clock_now()};
    } else if (failed_check->since < clock_now() - SECOND / 2) {
        failed_check->since = NEVER;
        commands->counters->bad_requests++;
        if (!commands->warned)
            log_warning("%s: ignored a request whose check word is wrong; find the program that "
                        "writes to the command segment",
                        commands->bus->label);
        commands->warned = true;
    }
}

static void send_answer(const struct mailbox *mailbox, struct daqnet_answer *answer)
{
    const struct shm_commands *commands = mailbox->commands;
    struct daqnet_answer *shared = &commands->shared->mailboxes[mailbox->number].answer;
    answer->tag = mailbox->tag;
    answer->check = CHECK_OF(answer, commands->run, answer_offset(mailbox->number));
    size_t body = offsetof(struct daqnet_answer, code);
    memcpy((char *)shared + body, (char *)answer + body, sizeof *answer - body);
    STORE(shared->tag, answer->tag);
    daqnet_futex_wake(&shared->tag);
}

static void send_result(const struct mailbox *mailbox, uint32_t offset)
{
    size_t length;
    const uint8_t *bytes = caller_result(mailbox->caller, &length);
    struct daqnet_answer answer = {
        .code = caller_code(mailbox->caller), .length = (uint32_t)length, .offset = offset};
    text_format(answer.cause, sizeof answer.cause, "%s", caller_cause(mailbox->caller));
    if (offset < length)
        memcpy(answer.page, bytes + offset, MIN(length - offset, sizeof answer.page));
    send_answer(mailbox, &answer);
}

static void on_finished(void *context)
{
    send_result(context, 0);
}

static void free_caller(struct mailbox *mailbox)
{
    if (mailbox->caller)
        caller_free(mailbox->caller);
    mailbox->caller = NULL;
}

static void start_operation(struct mailbox *mailbox, const struct daqnet_request *request)
{
    struct shm_commands *commands = mailbox->commands;
    commands->counters->requests++;
    if (!mailbox->caller)
        mailbox->caller = caller_new(commands->engine, commands->bus, on_finished, mailbox);
    struct operation operation = operation_from_words(request->words);
    char peer[16];
    text_format(peer, sizeof peer, "mailbox %u", mailbox->number);
    if (caller_start(mailbox->caller, &operation, peer) != RESULT_PENDING)
        send_result(mailbox, 0);
}

static void serve_request(struct mailbox *mailbox, const struct daqnet_request *request)
{
    /* A new owner starts afresh, without the last one's result, reservation or operation. */
    if (request->owner != mailbox->owner || request->action == DAQNET_ACTION_CANCEL ||
        (mailbox->caller && caller_code(mailbox->caller) == RESULT_PENDING))
        free_caller(mailbox);
    mailbox->tag = request->tag;
    mailbox->owner = request->owner;
    if (request->action == DAQNET_ACTION_START)
        start_operation(mailbox, request);
    else if (request->action == DAQNET_ACTION_PAGE && mailbox->caller)
        send_result(mailbox, request->offset);
    else if (request->action != DAQNET_ACTION_CANCEL)
        send_answer(mailbox, &(struct daqnet_answer){
                                 .code = RESULT_BAD_REQUEST,
                                 .offset = request->offset,
                                 .cause = "unknown action, or no result to page through"});
}

bool commands_are_intact(const struct shm_commands *commands)
{
    return commands_are_of_run(commands->shared, commands->run);
}

void commands_serve_mailboxes(struct shm_commands *commands)
{
    for (unsigned i = 0; i < DAQNET_MAILBOXES && commands_are_intact(commands); i++) {
        struct mailbox *mailbox = &commands->mailboxes[i];
        struct daqnet_request request = commands->shared->mailboxes[i].request;
        __atomic_thread_fence(__ATOMIC_ACQUIRE); /* use the copy, never the original again */
        if (!request.tag || (request.tag == mailbox->tag && request.owner == mailbox->owner))
            continue;
        if (request.check == CHECK_OF(&request, commands->run, mailbox_offset(i)))
            serve_request(mailbox, &request);
        else
            note_failed_check(commands, &mailbox->failed_check, request.tag);
    }
}

static void send_ack(void *context)
{
    struct shm_commands *commands = context;
    struct daqnet_ack_word *shared = &commands->shared->ack;
    struct daqnet_ack_word ack = {.ack = commands->word,
                                  .code = caller_code(commands->word_caller)};
    shared->code = ack.code;
    shared->check = CHECK_OF(&ack, commands->run, offsetof(struct daqnet_commands, ack));
    STORE(shared->ack, ack.ack);
    daqnet_futex_wake(&shared->ack);
}

void commands_serve_command_word(struct shm_commands *commands)
{
    struct daqnet_command_word word = commands->shared->command;
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    if (!(word.command >> 8) || word.command == commands->word || !commands_are_intact(commands) ||
        caller_code(commands->word_caller) == RESULT_PENDING)
        return;
    if (word.check != CHECK_OF(&word, commands->run, offsetof(struct daqnet_commands, command))) {
        note_failed_check(commands, &commands->word_failed_check, word.command);
        return;
    }
    commands->word = word.command;
    commands->counters->requests++;
    struct operation operation = {.kind = OPERATION_RUN};
    /* With any other bit the value stays 0, which is a bad request. */
    if ((word.command & 0xFF & ~(uint32_t)DAQNET_COMMAND_RUN) == 0)
        operation.value = word.command & DAQNET_COMMAND_RUN ? OPERATION_ON : OPERATION_OFF;
    if (caller_start(commands->word_caller, &operation, "the command word") != RESULT_PENDING)
        send_ack(commands);
}

struct shm_commands *commands_new(struct engine *engine, const struct adapter_config *bus,
                                  void *base, uint32_t run, struct shm_command_counters *counters)
{
    struct shm_commands *commands = NEW(struct shm_commands);
    *commands = (struct shm_commands){
        .engine = engine, .bus = bus, .shared = base, .run = run, .counters = counters};
    commands->word_caller = caller_new(engine, bus, send_ack, commands);
    for (unsigned i = 0; i < DAQNET_MAILBOXES; i++)
        commands->mailboxes[i] = (struct mailbox){.commands = commands, .number = i};
    return commands;
}

void commands_free(struct shm_commands *commands)
{
    if (!commands)
        return;
    STORE(commands->shared->label.run, 0);
    daqnet_futex_wake(&commands->shared->ack.ack);
    for (unsigned i = 0; i < DAQNET_MAILBOXES; i++) {
        free_caller(&commands->mailboxes[i]);
        daqnet_futex_wake(&commands->shared->mailboxes[i].answer.tag);
    }
    caller_free(commands->word_caller);
    free(commands);
}
