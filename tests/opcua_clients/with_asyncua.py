"""with_asyncua.py URL [CERTIFICATE KEY]: prints what asyncua sees of examples/opcua.conf."""
import asyncio
import json
import sys

from asyncua import Client, ua


class Updates(asyncio.Queue):
    def datachange_notification(self, node, value, data):
        self.put_nowait(data.monitored_item.Value)


async def look(client):
    def node(name):
        return client.get_node(f"ns=2;s={name}")

    async def next_update(name):
        updates = Updates()
        subscription = await client.create_subscription(100, updates)
        await subscription.subscribe_data_change(node(name))
        return updates.get

    rtd = await client.nodes.objects.get_child(["2:Instruments", "2:rtd"])
    await rtd.call_method("2:Acquire")
    reading = await node("rtd.2").read_data_value()
    unit = await (await node("rtd.2").get_child("0:EngineeringUnits")).read_value()
    volts, outputs = await next_update("io.1"), await next_update("io.out")
    before = await volts()
    await node("io:acquire").write_value(True)
    after = await volts()
    await node("io.out").write_value(5.0)
    while (await outputs()).Value.Value != 5:
        pass
    try:
        await node("io.out").write_value(99.0)
    except ua.UaStatusCodeError as error:
        refusal = ua.StatusCode(error.code).name
    return {"namespace": (await client.get_namespace_array())[2], "value": reading.Value.Value,
            "time": reading.SourceTimestamp.timestamp(), "unit": unit.DisplayName.Text,
            "children": [child.nodeid.Identifier for child in await rtd.get_children()],
            "before": [before.StatusCode.name, before.Value.Value], "after": after.StatusCode.name,
            "refusal": refusal}


async def main(url, *identity):
    client = Client(url, timeout=30)
    if identity:
        client.application_uri = "urn:test:client"
        await client.set_security_string("Basic256Sha256,SignAndEncrypt,{},{}".format(*identity))
    async with client:
        print(json.dumps(await look(client)))


asyncio.run(main(*sys.argv[1:]))
