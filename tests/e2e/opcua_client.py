"""An OPC UA client for the tests: open62541's own, in the program that opcua_client.c makes."""
import collections
import json
import math
import subprocess

import http_client
from harness import BUILD, free_port, wait_for

PROGRAM = BUILD / "test/opcua_client"
# `make test` always builds it. `make check` and `make soak` do if they find open62541.
IS_BUILT = PROGRAM.exists()

DESCRIPTION, VALUE, DATA_TYPE, USER_ACCESS, USER_EXECUTABLE = 5, 13, 14, 18, 22
ON_VALUE, ON_TIME = 1, 2
ABSOLUTE, PERCENT = 1, 2
SIGN, SIGN_AND_ENCRYPT = 2, 3
OBJECTS, SERVER, NAMESPACES, CURRENT_TIME, SERVICE_LEVEL = 85, 2253, 2255, 2258, 2267
MAX_NODES_PER_READ, MAX_NODES_PER_BROWSE, MAX_ITEMS_PER_CALL = 11705, 11710, 11714
POLICY = "http://opcfoundation.org/UA/SecurityPolicy#"
QUALITIES = {"Good": 1, "BadWaitingForInitialData": 2, "BadTimeout": 3, "BadNoCommunication": 4,
             "BadDeviceFailure": 5, "BadOutOfRange": 6, "BadSensorFailure": 7, "BadOutOfService": 8}

Reading = collections.namedtuple("Reading", "status value time")


def section(access="control", keys=""):
    port = free_port()
    return f"[opcua]\nlisten = {port}\naccess = {access}\n{keys}\n", port


def node_id(node):
    """A number is a node of the standard."""
    return node if isinstance(node, int) else f"ns=2;s={node}"


def make_certificate(folder, name, bits=2048, uri="urn:open62541.client.application"):
    """Returns the paths of a self-signed certificate and its key, both DER."""
    certificate, key = folder / f"{name}.der", folder / f"{name}.key"
    names = ["-addext", f"subjectAltName=URI:{uri},IP:127.0.0.1"] if uri else []
    subprocess.run(["openssl", "req", "-x509", "-newkey", f"rsa:{bits}", "-nodes", "-subj",
                    f"/CN={name}", *names, "-keyout", key.with_suffix(".pem"), "-outform", "DER",
                    "-out", certificate], check=True, capture_output=True)
    subprocess.run(["openssl", "rsa", "-in", key.with_suffix(".pem"), "-outform", "DER", "-out",
                    key], check=True, capture_output=True)
    return certificate, key


class Client:
    def __init__(self, port):
        self.port, self.url = port, f"opc.tcp://127.0.0.1:{port}"
        self.process = subprocess.Popen([PROGRAM], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        text=True)
        self.heard = collections.defaultdict(list)

    def ask(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def try_to_connect(self, identity=None, mode=SIGN_AND_ENCRYPT, policy="Basic256Sha256"):
        security = [*identity, mode, POLICY + policy] if identity else []
        return self.ask("connect", self.url, *security)

    def connect(self, *arguments, **options):
        status = self.try_to_connect(*arguments, **options)
        if status != "Good":
            self.close()
            raise ConnectionError(status)
        return self

    def read_all(self, nodes, attribute=VALUE):
        status, *readings = self.ask("read", attribute, *map(node_id, nodes))
        if status != "Good":
            raise ConnectionError(status)
        return [Reading(*reading) for reading in readings]

    def read(self, node, attribute=VALUE):
        return self.read_all([node], attribute)[0]

    def wait_for_status(self, node, status="Good"):
        return wait_for(lambda: (reading := self.read(node)).status == status and reading,
                        what=f"{status} on {node}")

    def write(self, node, value, attribute=VALUE):
        text = int(value) if isinstance(value, bool) else value
        return self.ask("write", attribute, node_id(node), type(value).__name__, text)

    def acquire(self, name):
        return self.ask("call", node_id(name), node_id(f"{name}:Acquire"))

    def browse(self, node, inverse=False):
        """The name and type of each target, by its id."""
        status, *targets = self.ask("browse", node_id(node), int(inverse))
        assert status == "Good"
        return {target: (name, kind) for target, name, kind in targets}

    def browse_all(self, nodes, class_mask=0):
        """In one request. Of each node its status, its count of references, and if it has more."""
        status, *results = self.ask("survey", class_mask, *map(node_id, nodes))
        if status != "Good":
            raise ConnectionError(status)
        return results

    def subscribe(self, publishing_ms=100):
        assert self.ask("subscribe", publishing_ms) == "Good"
        self.heard.clear()
        return self

    def monitor(self, *nodes, sampling_ms=0, queue=10, trigger=ON_VALUE, deadband=(0, 0),
                per_call=50):
        return self.ask("monitor", sampling_ms, queue, trigger, *deadband, per_call,
                        *map(node_id, nodes))

    def updates(self, seconds=0):
        """The (node, reading) that have come since the last call."""
        *updates, status = self.ask("updates", seconds)
        if status != "Good":
            raise ConnectionError(status)
        return [(int(node) if node.isdigit() else node.removeprefix("ns=2;s="), Reading(*reading))
                for node, reading in updates]

    def hear(self, node, condition):
        """Listens until `condition` holds for the list of the node's updates, and returns that."""
        def holds():
            for name, reading in self.updates():
                self.heard[name].append(reading)
            return self.heard[node] and condition(self.heard[node])

        wait_for(holds, what=f"the expected updates of {node}")
        return self.heard[node]

    def close(self):
        self.process.kill()
        self.process.communicate()


class Operator:
    """OPC UA has no numbers, and of the operations only acquire and the outputs. So HTTP gives the
    names, and runs the other operations, whose effects are still read here."""
    ALARMS = ["none", "low", "high", "invalid", "warn-low", "warn-high"]

    @staticmethod
    def section(access):
        own, port = section(access)
        http, address = http_client.section(access, name="opcua")
        return own + http, (port, address)

    def __init__(self, addresses):
        self.opcua, self.http = Client(addresses[0]).connect(), http_client.Operator(addresses[1])
        self.channels, self.instruments = (
            {row["number"]: row["name"] for row in self.http.client.get(path)}
            for path in ("/api/channels", "/api/instruments"))

    def run(self, words):
        instrument = self.instruments.get(words[1])
        output = {8: f"{instrument}.out", 9: f"{instrument}.dac{words[4]}"}.get(words[0])
        if words[0] == 1 and instrument:
            status = self.opcua.acquire(instrument)
        elif output in self.channels.values():
            status = self.opcua.write(output, float(words[5]))
            # A write is answered when it has been accepted, and the channel tells when it is done.
            wait_for(lambda: status != "Good" or self.opcua.read(output).value == words[5])
        else:
            return self.http.run(words)
        if status != "Good":
            return {"BadUserAccessDenied": 4}[status], b""
        names = [name for name in self.channels.values() if name.startswith(instrument + ".")]
        return 1 if all(each.status == "Good" for each in self.opcua.read_all(names)) else 8, b""

    def channel(self, number):
        name = self.channels[number]
        reading, alarm = self.opcua.read_all([name, f"{name}:alarm"])
        return (math.nan if reading.value is None else reading.value,
                self.ALARMS.index(alarm.value) * 16 + QUALITIES[reading.status])

    def close(self):
        self.opcua.close()
        self.http.close()
