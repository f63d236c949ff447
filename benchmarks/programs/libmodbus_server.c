/* libmodbus with fixed registers, until standard input ends.
   Arguments: PORT ADDRESS REGISTERS_IN_HEX. */
#include <modbus/modbus.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { INPUT, LISTENER, FIRST_CLIENT, MAX_WATCHED = 64 };

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int count = strlen(argv[3]) / 4;
    modbus_mapping_t *map = modbus_mapping_new_start_address(0, 0, 0, 0, atoi(argv[2]), count, 0, 0);
    for (int i = 0; i < count; i++) sscanf(argv[3] + 4 * i, "%4hx", &map->tab_registers[i]);

    modbus_t *modbus = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    struct pollfd watched[MAX_WATCHED] = {
        [INPUT] = {STDIN_FILENO, POLLIN},
        [LISTENER] = {modbus_tcp_listen(modbus, MAX_WATCHED), POLLIN},
    };
    if (watched[LISTENER].fd < 0) {
        perror("cannot listen");
        return 1;
    }
    printf("ready: modbus://127.0.0.1:%s\n", argv[1]);
    fflush(stdout);

    int used = FIRST_CLIENT;
    while (poll(watched, used, -1) > 0 && !watched[INPUT].revents) {
        for (int i = used - 1; i >= FIRST_CLIENT; i--) {
            if (!watched[i].revents) continue;
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(modbus, watched[i].fd);
            int length = modbus_receive(modbus, request);
            if (length > 0) {
                modbus_reply(modbus, request, length, map);
            } else if (length < 0) {
                close(watched[i].fd);
                watched[i] = watched[--used];
            }
        }
        if (watched[LISTENER].revents && used < MAX_WATCHED)
            watched[used++] = (struct pollfd){accept(watched[LISTENER].fd, NULL, NULL), POLLIN};
    }
    return 0;
}
