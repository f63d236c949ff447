"""Stock asyncua with the tags of `layout`. Arguments: PORT TAGS."""

import asyncio
import logging
import sys

from asyncua import Server, ua

from .layout import FOLDER_SIZE, RANGE, folder_name, path, tag_name

VOLT = ua.EUInformation(
    "http://www.opcfoundation.org/UA/units/un/cefact",
    int.from_bytes(b"VLT"),
    ua.LocalizedText("V"),
    ua.LocalizedText("volt"),
)


async def serve(port: int, tags: int) -> None:
    server, url = Server(), f"opc.tcp://127.0.0.1:{port}"
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    index = await server.register_namespace("urn:benchmark")
    variables = []
    for n in range(tags):
        if n % FOLDER_SIZE == 0:
            folder = await server.nodes.objects.add_folder(index, folder_name(n))
        name = ua.QualifiedName(tag_name(n), index)
        variable = await folder.add_variable(ua.NodeId(path(n), index), name, float(n))
        await variable.add_property(ua.NodeId(0, index), "0:EngineeringUnits", VOLT)
        await variable.add_property(ua.NodeId(0, index), "0:EURange", ua.Range(*RANGE))
        variables.append(variable)
    lines = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(lines), sys.stdin
    )
    async with server:
        print(f"ready: {url}", flush=True)
        step = 0.0
        async for _ in lines:
            step += 1
            for n, variable in enumerate(variables):
                await variable.write_value(step + n)


logging.disable(logging.WARNING)
asyncio.run(serve(*map(int, sys.argv[1:])))
