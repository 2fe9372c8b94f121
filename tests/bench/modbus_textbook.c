/* modbus_textbook PORT: the baseline, a server of select, modbus_receive and modbus_reply. */
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <unistd.h>

#include "gateway/base/net.h"

#pragma GCC diagnostic ignored "-Wsign-conversion" /* in musl's FD_SET */

int main(int argc, char **argv)
{
    modbus_t *context = modbus_new_tcp("127.0.0.1", argc == 2 ? (int)strtol(argv[1], NULL, 10) : 0);
    modbus_mapping_t *mapping = modbus_mapping_new(65536, 65536, 65536, 65536);
    int listening = modbus_tcp_listen(context, 64), highest = listening;
    if (listening < 0) {
        perror("modbus_textbook");
        return 1;
    }
    puts("ready");
    fflush(stdout);
    fd_set watched;
    FD_ZERO(&watched);
    FD_SET(listening, &watched);
    for (fd_set ready; ready = watched, select(highest + 1, &ready, NULL, NULL, NULL) > 0;) {
        for (int fd = 0; fd <= highest; fd++) {
            if (!FD_ISSET(fd, &ready))
                continue;
            if (fd == listening) {
                int client = accept(listening, NULL, NULL);
                socket_tune(client, 60); /* or Nagle's delay would decide the pipelined case */
                FD_SET(client, &watched);
                highest = client > highest ? client : highest;
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(context, fd);
            int length = modbus_receive(context, request);
            if (length < 0 || modbus_reply(context, request, length, mapping) < 0) {
                close(fd);
                FD_CLR(fd, &watched);
            }
        }
    }
    return 1;
}
