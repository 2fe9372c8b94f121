// with_node_opcua.js URL [CERTIFICATE KEY]: prints what node-opcua sees of examples/opcua.conf.
const { on } = require("events");
const ua = require("node-opcua-client");

const id = (name) => `ns=2;s=${name}`;
const attributeId = ua.AttributeIds.Value;

async function look(session) {
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 100,
    publishingEnabled: true,
  });
  const read = (nodeId) => session.read({ nodeId, attributeId });
  const write = (name, dataType, value) =>
    session.write({ nodeId: id(name), attributeId, value: { value: { dataType, value } } });
  function nextUpdate(name) {
    const item = ua.ClientMonitoredItem.create(subscription, { nodeId: id(name), attributeId },
      { samplingInterval: 250, queueSize: 10 }, ua.TimestampsToReturn.Both);
    const updates = on(item, "changed");
    return async () => (await updates.next()).value[0];
  }

  const path = await session.translateBrowsePath(
    ua.makeBrowsePath("ObjectsFolder", "/2:Instruments/2:rtd"));
  const rtd = path.targets[0].targetId;
  await session.call({ objectId: rtd, methodId: id("rtd:Acquire") });
  const [registered] = await session.registerNodes([id("rtd.2")]);
  const reading = await read(registered);
  const children = await session.browse({
    nodeId: rtd, referenceTypeId: "HasComponent", browseDirection: ua.BrowseDirection.Forward });
  const volts = nextUpdate("io.1"), outputs = nextUpdate("io.out");
  const before = await volts();
  await write("io:acquire", "Boolean", true);
  const after = await volts();
  await write("io.out", "Double", 5);
  while ((await outputs()).value.value !== 5);
  return {
    namespace: (await session.readNamespaceArray())[2],
    value: reading.value.value,
    time: reading.sourceTimestamp / 1000,
    unit: (await read(id("rtd.2:EngineeringUnits"))).value.value.displayName.text,
    children: children.references.map((each) => each.nodeId.value),
    before: [before.statusCode.name, before.value.value],
    after: after.statusCode.name,
    refusal: (await write("io.out", "Double", 99)).name,
  };
}

const [url, certificateFile, privateKeyFile] = process.argv.slice(2);
const security = certificateFile && {
  certificateFile,
  privateKeyFile,
  applicationUri: "urn:test:client",
  securityMode: ua.MessageSecurityMode.SignAndEncrypt,
  securityPolicy: ua.SecurityPolicy.Aes256_Sha256_RsaPss,
};
ua.OPCUAClient.create({ connectionStrategy: { maxRetry: 0 }, ...security })
  .withSessionAsync(url, look)
  .then((seen) => console.log(JSON.stringify(seen)));
