"""The lwgate service in the guest, as its administrator handles it."""
import json
import shlex

from harness import ROOT

DROP_INS = "/etc/systemd/system/lwgate.service.d"
PACKAGED = (ROOT / "packaging/lwgate.conf").read_text()
SITE = PACKAGED + "access = control\n"  # in [http], its last section


class Service:
    def __init__(self, machine):
        self.machine = machine

    def configure(self, text):
        self.machine.write("/etc/lwgate/lwgate.conf", text)

    def start(self, text=SITE):
        self.configure(text)
        self.machine.run("systemctl daemon-reload; systemctl restart lwgate")

    def show(self, name):
        return self.machine.run(f"systemctl show --value -p {name} lwgate")

    def wait_for_log(self, text):
        """In the lines of its present run."""
        self.machine.until(f"journalctl _SYSTEMD_INVOCATION_ID={self.show('InvocationID')} | "
                           f"grep -F {shlex.quote(text)}")

    def wait_until_good(self, channel="rtd.2"):
        self.machine.until(f"lwgate get {channel} | grep ' good$'")

    def ask(self, path, body=None):
        data = f"-d {shlex.quote(json.dumps(body))}" if body else ""
        return json.loads(self.machine.run(f"curl -sSf {data} 127.0.0.1:8090{path}"))
