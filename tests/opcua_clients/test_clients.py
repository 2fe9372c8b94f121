"""asyncua and node-opcua against the example, for `make opcua-clients-test`."""
import json
import os
import ssl
import subprocess
import time
from pathlib import Path

import pytest

import opcua_client
from harness import BUILD, ROOT
from sites import section

HERE, INSTALLED = Path(__file__).parent, BUILD / "opcua-clients"
CLIENTS = {"asyncua": [INSTALLED / "python/bin/python", HERE / "with_asyncua.py"],
           "node-opcua": ["node", HERE / "with_node_opcua.js"]}


@pytest.mark.parametrize("security", ["none", "encrypt"])
@pytest.mark.parametrize("client", CLIENTS)
def test_it_browses_reads_subscribes_calls_and_writes(start, tmp_path, client, security):
    keys, identity = f"security = {security}\n", []
    if security == "encrypt":
        certificate, key = opcua_client.make_certificate(tmp_path, "client", uri="urn:test:client")
        identity = [tmp_path / "trusted/client.pem", key.with_suffix(".pem")]
        identity[0].parent.mkdir()
        identity[0].write_text(ssl.DER_cert_to_PEM_cert(certificate.read_bytes()))
        keys += f"trust_dir = {identity[0].parent}\n"
    own, port = opcua_client.section(keys=keys)
    gateway = start((ROOT / "examples/opcua.conf").read_text().split("[opcua]")[0] + own
                    + section("gateway", state_dir="state"))
    if identity:
        gateway.wait_for_log("the server's certificate has", timeout=60)
    # node-opcua writes a certificate into the user's configuration folder.
    env = {**os.environ, "NODE_PATH": str(INSTALLED / "node/node_modules"),
           "XDG_CONFIG_HOME": str(tmp_path)}
    result = subprocess.run([*CLIENTS[client], f"opc.tcp://127.0.0.1:{port}", *identity], env=env,
                            capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr + gateway.log()
    seen, = (line for line in result.stdout.splitlines() if line.startswith('{"'))
    assert json.loads(seen) == {
        "namespace": "urn:lwgate", "value": pytest.approx(21.5, abs=0.1), "unit": "degC",
        "time": pytest.approx(time.time(), abs=60),
        "children": ["rtd.1", "rtd.2", "rtd.3", "rtd:Acquire", "rtd:acquire", "rtd:busy"],
        "before": ["BadWaitingForInitialData", None], "after": "Good", "refusal": "BadOutOfRange"}
    assert "warning" not in gateway.log()
