/* Reads the same registers of unit 1 over and over, with one request in flight on each connection,
   and compares every byte of every reply.
   Arguments: PORT ADDRESS REGISTERS_IN_HEX CONNECTIONS SECONDS. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { HEADER = 9, MAX_BYTES = 250, MAX_CONNECTIONS = 32 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void require(int condition, const char *problem) {
    if (condition) return;
    puts(problem);
    exit(1);
}

int main(int argc, char **argv) {
    require(argc == 6, "expected five arguments");
    int address = atoi(argv[2]), bytes = strlen(argv[3]) / 2, connections = atoi(argv[4]);
    require(bytes <= MAX_BYTES && connections <= MAX_CONNECTIONS, "too much is asked for");
    unsigned char request[] = {0, 0, 0, 0, 0, 6, 1, 3, address >> 8, address, 0, bytes / 2};
    unsigned char expected[HEADER + MAX_BYTES] = {0, 0, 0, 0, 0, bytes + 3, 1, 3, bytes};
    for (int i = 0; i < bytes; i++) sscanf(argv[3] + 2 * i, "%2hhx", &expected[HEADER + i]);

    struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    int sockets[MAX_CONNECTIONS], yes = 1;
    for (int i = 0; i < connections; i++) {
        sockets[i] = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(sockets[i], IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
        require(!connect(sockets[i], (struct sockaddr *)&server, sizeof server), "cannot connect");
    }

    long replies = 0;
    double end = now() + atof(argv[5]);
    do {
        expected[1] = ++request[1]; /* the transaction id */
        for (int i = 0; i < connections; i++)
            require(send(sockets[i], request, sizeof request, 0) > 0, "cannot send");
        for (int i = 0; i < connections; i++, replies++) {
            unsigned char reply[sizeof expected];
            for (int have = 0, more; have < HEADER + bytes; have += more) {
                more = recv(sockets[i], reply + have, HEADER + bytes - have, 0);
                require(more > 0, "the server hung up");
                require(!memcmp(reply + have, expected + have, more), "a reply is wrong");
            }
        }
    } while (now() < end);
    printf("replies: %ld\n", replies);
    return 0;
}
