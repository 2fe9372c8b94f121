#include "adapters/modbus/echo.h"

#include <string.h>

#include "proto/bytes.h"

/* Covers a USB adapter's or serial server's delay, and a busy loop. */
#define MAX_DELAY SECOND

/* A repeat adds 1 to the suspicion, or more if it came too soon for the line to have carried both
 * frames. Each trial that finds a master raises the limit, so that it is hardly troubled again. */
enum { TOO_SOON = 4, FIRST_LIMIT = 32, LIMIT_SHIFT = 6, MAX_TRIALS = 4 };

void echo_expect(struct echo *echo, const uint8_t *frame, size_t length, struct echo_time time)
{
    struct sent_frame *sent = &echo->sent[echo->next++ % ECHO_FRAMES];
    sent->time = time.now;
    sent->length = length;
    memcpy(sent->bytes, frame, length);
}

static nanos time_on_line(const struct sent_frame *sent, struct echo_time time)
{
    return (nanos)sent->length * time.character;
}

/* The oldest reply that may still come back, and with which the bytes begin. */
static struct sent_frame *find(struct echo *echo, const uint8_t *bytes, size_t length,
                               struct echo_time time)
{
    for (unsigned i = 0; i < ECHO_FRAMES; i++) {
        struct sent_frame *sent = &echo->sent[(echo->next + i) % ECHO_FRAMES];
        if (sent->length && sent->length <= length &&
            time.now - sent->time < 2 * time_on_line(sent, time) + MAX_DELAY &&
            memcmp(bytes, sent->bytes, sent->length) == 0)
            return sent;
    }
    return NULL;
}

size_t echo_length(struct echo *echo, const uint8_t *bytes, size_t length, struct echo_time time)
{
    for (size_t noise = 0; noise < MIN(length, (size_t)MB_GLITCH_BYTES + 1); noise++) {
        struct sent_frame *sent = find(echo, bytes + noise, length - noise, time);
        if (sent && (echo->known || !mb_rtu_is_request(sent->bytes, sent->length))) {
            size_t used = noise + sent->length;
            sent->length = 0;
            echo->known = true;
            return used;
        }
    }
    return 0;
}

bool echo_needs_trial(struct echo *echo, const uint8_t *frame, size_t length, struct echo_time time)
{
    struct sent_frame *sent = find(echo, frame, length, time);
    if (!sent) {
        echo->suspicion = 0;
        return false;
    }
    echo->suspicion += time.now - sent->time < 2 * time_on_line(sent, time) ? TOO_SOON : 1;
    sent->length = 0;
    if (echo->suspicion < (unsigned)FIRST_LIMIT << LIMIT_SHIFT * echo->trials)
        return false;
    echo->suspicion = 0;
    echo->trials += echo->trials < MAX_TRIALS;
    return true;
}
