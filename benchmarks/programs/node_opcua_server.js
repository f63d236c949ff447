// node-opcua with the tags of layout.py. Arguments: PORT TAGS PKI_FOLDER.
const readline = require("node:readline");
const ua = require("node-opcua");

const FOLDER_SIZE = 100;

async function serve(port, tags, pki) {
  const certificates = (name) => new ua.OPCUACertificateManager({ rootFolder: `${pki}/${name}` });
  const server = new ua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [ua.MessageSecurityMode.None],
    securityPolicies: [ua.SecurityPolicy.None],
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    serverCapabilities: { minSupportedSampleRate: 0 }, // report on change, rather than poll
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:benchmark");
  const variables = [];
  for (let first = 0; first < tags; first += FOLDER_SIZE) {
    const name = `folder_${first / FOLDER_SIZE}`;
    const folder = namespace.addFolder(space.rootFolder.objects, { browseName: name });
    for (let n = 0; n < FOLDER_SIZE; n++) {
      variables.push(
        namespace.addAnalogDataItem({
          componentOf: folder,
          browseName: `voltage_${n}`,
          nodeId: `s=ramp.${name}.voltage_${n}`,
          dataType: "Double",
          engineeringUnits: ua.standardUnits.volt,
          engineeringUnitsRange: { low: 0, high: 1e6 },
          minimumSamplingInterval: 0,
        }),
      );
    }
  }
  let step = 0;
  const publish = () => {
    const now = new Date();
    variables.forEach((variable, n) => {
      const value = { dataType: ua.DataType.Double, value: step + n };
      variable.setValueFromSource(value, ua.StatusCodes.Good, now);
    });
    step++;
  };
  publish();
  await server.start();
  console.log(`ready: opc.tcp://127.0.0.1:${port}`);
  readline.createInterface({ input: process.stdin }).on("line", publish).on("close", process.exit);
}

const [port, tags, pki] = process.argv.slice(2);
serve(Number(port), Number(tags), pki);
