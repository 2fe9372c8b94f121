/* Prints one channel, read over TRX. `make` builds it. With examples/trx.conf running:
 *
 *     LWGATE_TRX0=127.0.0.1:5022 build/examples/trx_master 1
 */
#include <lwgate/trx.h>

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { READ = 1, ORDER_CHECK = 8, FIRST_CHANNEL = 1000, CHANNELS = 16000, ALL_WELL = 0x01 };

/* Returns the words, or NULL if no good reply came within two seconds. */
static const unsigned short *read_words(trx *link, unsigned short address, unsigned short count)
{
    static unsigned short reply[TRX_FIFO_WORDS];
    unsigned short request[] = {READ, address, count};
    putd(link, 3, request);
    for (int waited_ms = 0; waited_ms < 2000 && !trx_rdy(link); waited_ms++)
        usleep(1000);
    int faults = getstat(link) & (TRX_RXERR | TRX_RXB);
    if (faults || getd(link, reply) != 2 + count || reply[0] != READ || reply[1] != 0)
        return NULL;
    return reply + 2;
}

static float float_at(const unsigned short *words)
{
    uint32_t bits = (uint32_t)words[0] << 16 | words[1];
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static int print_channel(trx *link, long number)
{
    const unsigned short *words = read_words(link, ORDER_CHECK, 2);
    if (words && float_at(words) != 123.456f) {
        fputs("the gateway has another word order; set word_order = ABCD\n", stderr);
        return 1;
    }
    if (!words || !(words = read_words(link, (unsigned short)(FIRST_CHANNEL + 4 * number), 4))) {
        fputs("no good reply from the gateway\n", stderr);
        return 1;
    }
    int status = words[2] & 0xFF;
    printf("%.3f status 0x%02X\n", float_at(words), status);
    return status != ALL_WELL;
}

int main(int argc, char **argv)
{
    char *end = NULL;
    long number = argc == 2 && *argv[1] ? strtol(argv[1], &end, 10) : -1;
    if (number < 0 || number >= CHANNELS || *end) {
        fputs("usage: LWGATE_TRX0=HOST:PORT trx_master CHANNEL (0 to 15999)\n", stderr);
        return 2;
    }
    trx *link = trx_open(0);
    if (!link) {
        perror("cannot open the link in LWGATE_TRX0");
        return 1;
    }
    int status = print_channel(link, number);
    trx_close(0);
    return status;
}
