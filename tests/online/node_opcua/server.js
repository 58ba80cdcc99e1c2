// A plant on node-opcua, for the tests. Its one argument is a JSON file of settings; see servers.py.
// It takes one command a line on its standard input, and keeps its own record of what clients do.
"use strict";
const fs = require("node:fs");
const readline = require("node:readline");
const ua = require("node-opcua");

const settings = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const log = fs.openSync(settings.record, "a");
const nodes = new Map();
let waiting = []; // commands for the moment after the next sample's read

// Written at once, so that the record outlasts a kill.
const record = (entry) => fs.writeSync(log, JSON.stringify({ clock: Date.now() / 1000, ...entry }) + "\n");
const find = (name, unit) => nodes.get(`${unit ?? settings.unit} ${name}`);

function take(node, value) {
  const entry = { event: "write", unit: node.unit, name: node.name, value, before: node.value };
  const answer = node.answers.length > 1 ? node.answers.shift() : node.answers[0];
  const taken = answer === "Good" || answer === "crash";
  record({ ...entry, taken });
  if (taken) node.value = value;
  if (answer === "crash") process.kill(process.pid, "SIGKILL");
  return answer;
}

function sampled() {
  for (const [name, terms] of Object.entries(settings.dynamics)) {
    find(name).value = Object.entries(terms).reduce((sum, [other, gain]) => sum + gain * find(other).value, 0);
  }
  const due = waiting;
  waiting = [];
  setImmediate(() => due.forEach(obey));
}

function add(namespace, parent, unit, description) {
  const node = { answers: ["Good"], quality: "Good", stamps: "fresh", ...description, unit };
  const variant = () => new ua.Variant({ dataType: node.type, value: node.value });
  const options = { componentOf: parent, nodeId: node.id, browseName: node.name, dataType: node.type };
  const access = node.writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  Object.assign(options, { accessLevel: access, userAccessLevel: access, minimumSamplingInterval: 100 });
  const own = {
    timestamped_get: () => {
      const stamp = (age) => (age === null ? new Date(Date.UTC(1601, 0, 1)) : new Date(Date.now() - 1000 * age));
      const [source, server] = node.stamps === "fresh" ? [0, 0] : node.stamps;
      const statusCode = ua.StatusCodes[node.quality];
      return new ua.DataValue({ value: variant(), statusCode, sourceTimestamp: stamp(source), serverTimestamp: stamp(server) });
    },
    timestamped_set: (data, done) => {
      const answer = take(node, data.value.value);
      if (answer !== "silence") done(null, ua.StatusCodes[answer]);
    },
  };
  // "stored" and "getter" are the two usual ways to give a value, which leave the time stamps to node-opcua.
  const value = node.stamps === "stored" ? variant() : node.stamps === "getter" ? { get: variant } : own;
  node.variable = namespace.addVariable({ ...options, value });
  nodes.set(`${unit} ${node.name}`, node);
}

function obey({ name, unit, later, ...changes }) {
  if (name === null) return (waiting = []);
  if (later) return waiting.push({ name, unit, ...changes });
  const node = Object.assign(find(name, unit), changes);
  if ("writable" in changes) node.variable.userAccessLevel = node.writable ? 3 : 1;
  record({ event: "set", unit: node.unit, name, ...changes });
}

async function main() {
  const manager = (name) => new ua.OPCUACertificateManager({ rootFolder: `${settings.pki}/${name}`, disableFileWatchers: true });
  const trusted = manager("server");
  await trusted.initialize();
  for (const file of settings.trusted) await trusted.trustCertificate(fs.readFileSync(file));
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: settings.port,
    serverInfo: { applicationUri: settings.application },
    certificateFile: settings.certificate,
    privateKeyFile: settings.key,
    serverCertificateManager: trusted,
    userCertificateManager: manager("users"),
    securityModes: (settings.users ? ["Sign", "SignAndEncrypt"] : ["None"]).map((mode) => ua.MessageSecurityMode[mode]),
    securityPolicies: (settings.users ? settings.policies : ["None"]).map((policy) => ua.SecurityPolicy[policy]),
    allowAnonymous: !settings.users,
    userManager: { isValidUser: (user, password) => settings.users?.[user] === password },
    maxConnectionsPerEndpoint: 200,
    serverCapabilities: {
      maxSessions: 200, // a killed client leaves its session behind
      operationLimits: { maxNodesPerRead: settings.limits[0], maxNodesPerWrite: settings.limits[1], maxNodesPerBrowse: settings.limits[0] },
    },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (const [unit, descriptions] of Object.entries(settings.units)) {
    const namespace = space.registerNamespace(unit);
    const parents = {};
    for (const description of descriptions) {
      const { parent } = description;
      parents[parent] ??= namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: parent, nodeId: `s=${parent}` });
      add(namespace, parents[parent], unit, description);
    }
  }
  const sensor = find(settings.sensor).variable.nodeId;
  const pending = new Set();
  server.on("response", ({ schema, responseHeader }) => {
    if (schema.name === "ReadResponse" && pending.delete(responseHeader.requestHandle)) sampled();
  });
  server.on("request", ({ nodesToRead, requestHeader }) => {
    const first = nodesToRead?.[0]; // a sample's read starts with the sensor
    if (first?.attributeId !== ua.AttributeIds.Value || !ua.sameNodeId(first.nodeId, sensor)) return;
    record({ event: "sample" });
    pending.add(requestHeader.requestHandle);
  });
  await server.start();
  console.log("@ready");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    obey(JSON.parse(line));
    console.log("@done");
  }
  process.exit(0); // the test has gone
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
