"""What the tests on kernel CAN share. They run as root, in a network of their own."""
import subprocess

from can_client import Host, as_bytes, as_hex
from harness import bench, lwgate, wait_for

PATIENCE = 60


def sh(command):
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def on_interface(name, keys="", period="manual"):
    return f"{bench(period, 'timing = instant')}[can]\ninterface = {name}\nnode = 0x40\n{keys}\n"


def can_command(*words):
    """The output of `lwgate can`, tried until it succeeds; see PatientHost."""
    def succeeded():
        result = lwgate("can", *words)
        return result.returncode == 0 and [result.stdout]
    return wait_for(succeeded, PATIENCE, f"lwgate can {words}")[0]


class PatientHost(Host):
    """Under emulation the gateway can take longer than it may, and then rightly keeps silent."""

    def cause(self, sender, identifier, data, expected):
        """Has `sender` send a frame until one with the id `expected` comes here."""
        def attempt():
            sender.send(identifier, data)
            return next((reply for found, reply in self.frames(1)
                         if found == expected and reply[:1] == as_bytes(data)[:1]), None)
        return as_hex(wait_for(attempt, PATIENCE, f"a frame {expected:X}"))

    def exchange(self, identifier, data):
        reply_id = identifier + (1 << 18 if identifier > 0x7FF else 1)
        return self.cause(self, identifier, data, reply_id)
