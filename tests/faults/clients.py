"""Clients that vanish without a goodbye, and clients that stop reading."""

import asyncio
import socket
import struct
from contextlib import asynccontextmanager

from asyncua import ua

from support.modbus import frame
from support.opcua_peer import Peer, parameters, target

READ_STATUS_BLOCK = frame("03 0000 0064")
GET_METRICS = b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
HELLO = ua.ua_binary.uatcp_to_binary(b"HEL", ua.Hello())
LINGERS = 5000  # milliseconds that an abandoned session and its subscription stay


def reset(writer):
    if not writer.is_closing():
        no_linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
        writer.transport.abort()


@asynccontextmanager
async def connection(site, service):
    reader, writer = await asyncio.open_connection("127.0.0.1", site.port(service))
    try:
        yield reader, writer
    finally:
        reset(writer)


@asynccontextmanager
async def subscriber(site, paths):
    """A session that waits for changes of `paths`."""
    peer = await Peer(site).open()
    try:
        await peer.login(RequestedSessionTimeout=LINGERS)
        subscription = await peer.subscribe(
            RequestedPublishingInterval=LINGERS / 100, RequestedLifetimeCount=100
        )
        items = [ua.MonitoredItemCreateRequest(target(path), 2, parameters()) for path in paths]
        await subscription.ask("CreateMonitoredItems", ItemsToCreate=items)
        for _ in range(3):
            peer.ask("Publish")
        yield peer
    finally:
        peer.writer.transport.resume_reading()
        reset(peer.writer)
        await peer.close()


def mid_request(service, request):
    """Is answered once, and vanishes at some byte of the next request."""

    async def drop(site, chance):
        async with connection(site, service) as (reader, writer):
            writer.write(request)
            await reader.readexactly(1)
            writer.write(request[: chance.randint(0, len(request))])

    return drop


def unanswered(service, request):
    async def drop(site, chance):
        async with connection(site, service) as (_, writer):
            writer.write(request[: chance.randint(0, len(request))])

    return drop


async def subscribed(site, chance):
    async with subscriber(site, chance.sample(list(site.points), 10)):
        pass


REQUESTS = {"modbus": READ_STATUS_BLOCK, "opcua": HELLO, "web": GET_METRICS}
DROPS = [
    *(way(*pair) for way in (mid_request, unanswered) for pair in REQUESTS.items()),
    *[subscribed] * 2,
]


def deaf(service, count):
    @asynccontextmanager
    async def stall(site):
        async with connection(site, service) as (_, writer):
            writer.transport.pause_reading()
            writer.write(REQUESTS[service] * count)
            yield

    return stall


@asynccontextmanager
async def deaf_subscriber(site):
    paths = list(site.points)[:200]
    async with subscriber(site, paths) as peer:
        peer.writer.transport.pause_reading()
        # Few requests with long answers, which keeps the work of making them out of this process.
        descriptions = [target(path, ua.AttributeIds.Description) for path in paths]
        request = ua.ReadRequest(Parameters=ua.ReadParameters(NodesToRead=descriptions))
        request.RequestHeader.AuthenticationToken = peer.token
        encoded = ua.ua_binary.struct_to_binary(request)
        for _ in range(800):
            peer.send_bytes(encoded)
        yield


# Each asks for more than the kernel's buffers hold, which is some 4 MB.
STALLS = [deaf("modbus", 40_000), deaf_subscriber, deaf("web", 600)]
