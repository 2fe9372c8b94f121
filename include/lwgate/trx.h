/* libtrx: the nine calls of CERN's VMOD-TRX library, over a software transceiver. Experimental.
 *
 * Channel n is the far end at HOST:PORT, or [IPV6]:PORT, in the variable LWGATE_TRX<n>. Only
 * trx_open waits. The transceiver raises no signal, and moves words during these calls, so poll
 * it. Use each channel from one thread at a time. Link with -ltrx; and with -pthread, if glibc is
 * older than 2.34. */
#ifndef LWGATE_TRX_H
#define LWGATE_TRX_H

#ifdef __cplusplus
extern "C" {
#endif

#define TRX_CHANNELS 64
#define TRX_FIFO_WORDS 256

/* The control register.       Read                            Write 1 */
/* clang-format off */
#define TRX_MR      0x8000  /* 0                               reset; the other bits are ignored */
#define TRX_LB      0x4000  /* loopback is on                  the same */
#define TRX_TXFC    0x2000  /* 0                               empty the transmit FIFO */
#define TRX_RXFC    0x1000  /* 0                               empty the receive FIFO */
#define TRX_CARRIER 0x0800  /* connected, or in loopback */
#define TRX_TXI     0x0400  /* a frame was sent, with TXIE */
#define TRX_RXI     0x0200  /* a frame was received, with RXIE */
#define TRX_RXERR   0x0100  /* the last frame was damaged      send wrong parity */
#define TRX_TXFF    0x0080  /* the transmit FIFO is full */
#define TRX_RXFF    0x0040  /* the receive FIFO is full */
#define TRX_TXFE    0x0020  /* the transmit FIFO is empty */
#define TRX_RXFE    0x0010  /* the receive FIFO is empty */
#define TRX_TXB     0x0008  /* sending                         send the FIFO as one frame */
#define TRX_RXB     0x0004  /* receiving */
#define TRX_TXIE    0x0002  /* TXI is enabled                  the same */
#define TRX_RXIE    0x0001  /* RXI is enabled                  the same */
/* clang-format on */

typedef struct trx trx;

/* Connects, resets, and trains the link in both directions, within 3 s and a name lookup. On
 * failure, NULL and errno: ENODEV if n is out of range or its variable is not set, EINVAL if that
 * is not HOST:PORT, EBUSY if n is open, ENXIO for an unknown host, ETIMEDOUT if the far end does
 * not answer, or that of the connection. A link that has lost its carrier must be opened again. */
trx *trx_open(int n);

/* Frees the channel. Does nothing if it is not open. */
void trx_close(int n);

/* Queues n words, drops those that the FIFO has no room for, and starts sending. */
void putd(trx *channel, int n, unsigned short *words);

/* Takes all that was received, up to TRX_FIFO_WORDS. Returns how many words. */
int getd(trx *channel, unsigned short *words);

/* Queues one word, and does not start sending: see TRX_TXB. If LWGATE_TRX_PUTW was "send" at
 * trx_open, it does start sending, as the module's manual has it, and words that follow within
 * 5 ms join the frame. Any other value but "queue" makes trx_open fail with EINVAL. */
void trx_putw(trx *channel, unsigned short word);

/* Returns 1 and the next word; or 0 and the last word again, if the FIFO is empty. */
int trx_getw(trx *channel, int *word);

int getstat(trx *channel);

/* Sets LB, TXIE, RXIE and wrong parity to the bits given, and clears RXERR. */
void putstat(trx *channel, int bits);

/* Whether there are words to read, and no frame is still coming in. */
int trx_rdy(trx *channel);

#ifdef __cplusplus
}
#endif

#endif
