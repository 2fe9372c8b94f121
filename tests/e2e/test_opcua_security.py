"""`security = encrypt` in [opcua], and the certificates that go with it."""
import hashlib
import shutil
import ssl
import subprocess
import types

import pytest

import opcua_client
from harness import bench, lwgate, wait_for
from machine_faults import FULL, HANGS, MachineFaults
from opcua_client import POLICY, SIGN, SIGN_AND_ENCRYPT, Client, make_certificate
from sites import section, serve

POLICIES = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    return types.SimpleNamespace(
        trusted=make_certificate(folder, "trusted"), stranger=make_certificate(folder, "stranger"),
        server=make_certificate(folder, "server", uri="urn:site:gateway"),
        short=make_certificate(folder, "short", bits=1024),
        nameless=make_certificate(folder, "nameless", uri=None))


class Site:
    def __init__(self, folder, made):
        self.state, self.trust = folder / "state", folder / "trusted"
        self.trust.mkdir()
        shutil.copy(made.trusted[0], self.trust)
        self.section, self.port = opcua_client.section(
            keys=f"security = encrypt\ntrust_dir = {self.trust}")
        self.clients = []

    def text(self, identity=None):
        files = "certificate = {}\nprivate_key = {}\n".format(*identity) if identity else ""
        return section("gateway", state_dir=self.state) + bench() + self.section + files

    def client(self):
        self.clients.append(Client(self.port))
        return self.clients[-1]

    def endpoints(self):
        client = self.client()
        return client.ask("endpoints", client.url)

    def certificate(self):
        return bytes.fromhex(wait_for(self.endpoints)[0][2])


@pytest.fixture
def site(tmp_path, made):
    site = Site(tmp_path, made)
    yield site
    for client in site.clients:
        client.close()


def test_only_trusted_clients_that_encrypt_are_served(start, site, made):
    gateway = start(site.text(made.server))
    assert [each[:2] for each in site.endpoints()] == [
        [SIGN_AND_ENCRYPT, POLICY + name] for name in POLICIES]
    for name in POLICIES:
        assert site.client().connect(made.trusted, policy=name).wait_for_status("rtd.2").value > 21
    assert gateway.log() == "" and not list(site.state.glob("opcua*"))

    plain = site.client()
    assert plain.ask("connect", plain.url, "anonymous") == "BadSecurityPolicyRejected"
    gateway.wait_for_log("it does not encrypt; give it the mode SignAndEncrypt")
    assert site.client().try_to_connect(made.trusted, mode=SIGN) != "Good"
    assert site.client().try_to_connect(made.stranger) != "Good"
    thumbprint = hashlib.sha1(made.stranger[0].read_bytes()).hexdigest().upper()
    gateway.wait_for_log(f"its certificate is not trusted; copy it into {site.trust} and reload "
                         f"(SHA-1 {thumbprint}, CN=stranger)")


def test_a_reload_reads_the_files_again(start, site, made, tmp_path):
    own = [shutil.copy(path, tmp_path) for path in made.server]
    gateway = start(site.text(own))
    first = site.client().connect(made.trusted)
    (site.trust / "new.pem").write_text(ssl.DER_cert_to_PEM_cert(made.stranger[0].read_bytes()))
    (site.trust / "notes.txt").write_text("no certificate")
    assert gateway.reload(site.text(own)) and "notes.txt: it is not a certificate" in gateway.log()
    second = site.client().connect(made.stranger)
    assert first.read("bench:state").status == "Good"

    for path in site.trust.iterdir():
        path.unlink()
    assert gateway.reload(site.text(own)) and "so no client can connect" in gateway.log()
    with pytest.raises(ConnectionError):
        second.read("bench:state")
    assert site.client().try_to_connect(made.trusted) != "Good"

    for source, path in zip(made.stranger, own):
        shutil.copy(source, path)
    assert gateway.reload(site.text(own))
    wait_for(lambda: site.certificate() == made.stranger[0].read_bytes())


def test_it_makes_a_certificate_under_any_clock_and_keeps_it(start, site, made, tmp_path):
    faults = MachineFaults(tmp_path)
    faults.set_clock(-50 * 365 * 86400)
    gateway = start(site.text(), env=faults.environment())
    certificate = site.certificate()
    assert site.client().connect(made.trusted).read("bench:state").status == "Good"
    key = site.state / "opcua-key.pem"
    assert key.stat().st_mode & 0o777 == 0o600
    assert (site.state / "opcua-certificate.der").read_bytes() == certificate
    assert hashlib.sha1(certificate).hexdigest().upper() in gateway.log()
    subprocess.run(["openssl", "verify", "-check_ss_sig", "-CAfile", key, key], check=True)
    text = subprocess.check_output(["openssl", "x509", "-text", "-in", key], text=True)
    assert all(part in text for part in ("URI:urn:lwgate:", "DNS:localhost", "Address:127.0.0.1"))

    site.state = tmp_path / "moved"
    assert gateway.reload(site.text())
    wait_for((site.state / "opcua-certificate.der").exists)
    gateway.kill()
    start(site.text())
    assert site.certificate() == certificate


def test_it_serves_no_certificate_that_it_could_not_keep(start, site, tmp_path):
    faults = MachineFaults(tmp_path)
    key = site.state / "opcua-key.pem"
    faults.set_disk(key, HANGS)
    http = serve(start, site.text(), env=faults.environment())
    wait_for(lambda: faults.hits(key))
    http.wait_for_quality("rtd.1")
    assert "waiting for its certificate" in str(http.get("/api/health"))
    with faults.disk(key, FULL):
        http.gateway.wait_for_log(f"cannot write {key}: No space left", timeout=60)
        assert "the server's certificate has" not in http.gateway.log()
    assert site.certificate() == (site.state / "opcua-certificate.der").read_bytes()


def test_a_damaged_key_is_reported_and_left_as_it_is(start, site):
    site.state.mkdir()
    (site.state / "opcua-key.pem").write_text("damaged")
    start(site.text()).wait_for_log("opcua-key.pem: it is not a private key")
    assert (site.state / "opcua-key.pem").read_text() == "damaged"


def test_neither_a_check_nor_a_rehearsal_writes_one(start, site, made, tmp_path):
    gateway = start(site.text(), flags=["--simulate", "--keep", tmp_path / "kept"])
    assert lwgate("check", gateway.path).returncode == 0
    assert site.certificate() and site.client().try_to_connect(made.trusted) == "Good"
    assert list(tmp_path.rglob("opcua-*")) == []


@pytest.mark.parametrize("keys, message", [
    ("trust_dir = .", "trust_dir: nothing is encrypted; add security = encrypt"),
    ("security = encrypt", "security: add trust_dir"),
    ("security = encrypt\ntrust_dir = missing", "missing: No such file"),
    ("{secure}", "nowhere to keep its certificate; add state_dir"),
    ("{secure}certificate = {server[0]}", "give both certificate and private_key"),
    ("{secure}certificate = {server[1]}\nprivate_key = {server[1]}", "it is not a certificate"),
    ("{secure}certificate = {server[0]}\nprivate_key = {server[0]}", "it is not a private key"),
    ("{secure}certificate = {server[0]}\nprivate_key = {trusted[1]}", "to another certificate"),
    ("{secure}certificate = {short[0]}\nprivate_key = {short[1]}", "RSA key of 2048 to 4096"),
    ("{secure}certificate = {nameless[0]}\nprivate_key = {nameless[1]}", "names no application")])
def test_a_mistake_is_named(site, made, tmp_path, keys, message):
    keys = keys.format(secure=f"security = encrypt\ntrust_dir = {site.trust}\n", **vars(made))
    (tmp_path / "a.conf").write_text(f"{bench()}[opcua]\n{keys}\n")
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and message in result.stderr
