/* Reads the magic number as a program for the module would: a word at a time, and then asleep.
 * It looks for the reply once a line comes on stdin. */
#include <lwgate/trx.h>

#include <stdio.h>

int main(void)
{
    static const unsigned short request[] = {1, 0, 1};
    trx *link = trx_open(0);
    if (!link) {
        perror("trx_open");
        return 1;
    }
    for (int i = 0; i < 3; i++)
        if (!(getstat(link) & TRX_TXFF))
            trx_putw(link, request[i]);
    puts(getstat(link) & (TRX_TXB | TRX_TXFE) ? "sending" : "queued");
    fflush(stdout);
    getchar();
    for (int word; trx_getw(link, &word);)
        printf("%X ", (unsigned)word);
    trx_close(0);
    return 0;
}
