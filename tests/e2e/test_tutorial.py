"""Types the commands of docs/tutorial.md into a shell, and expects the output that it shows."""
import os
import re
import signal
import subprocess

import pytest

from harness import LWGATE, ROOT, free_port, lwgate, on_own_ports, wait_for

NUMBER = r"\d+(?:\.\d+)?"
DONE = "the-command-has-ended"


def steps(text):
    """(command, lines of output) for each command in the page's console blocks."""
    blocks = "".join(re.findall(r"```console\n(.*?)```", text, re.S))
    pattern = r"^\$ (.*<<'EOF'\n(?s:.*?)^EOF|.*)\n((?:(?!\$ ).*\n)*)"
    found = re.findall(pattern, blocks, re.M)
    return [(command, output.splitlines()) for command, output in found]


def has_line(output, shown):
    """Spaces may differ, a decimal number may be off by 0.05, and "..." stands for anything."""
    parts = re.split(r"(\d+\.\d{3,})", shown)
    pattern = f"({NUMBER})".join(
        re.escape(text).replace(r"\ \.\.\.", ".*").replace(r"\.\.\.", ".*").replace(r"\ ", r"\s+")
        for text in parts[::2])
    match = re.search(rf"^\s*{pattern}\s*$", output, re.M)
    return match and list(map(float, match.groups())) == pytest.approx(
        list(map(float, parts[1::2])), abs=0.05)


class Terminal:
    def __init__(self, folder, name, **env):
        self.screen = folder / name
        with self.screen.open("w") as screen:
            self.shell = subprocess.Popen(
                ["bash"], stdin=subprocess.PIPE, stdout=screen, stderr=screen, text=True, bufsize=1,
                cwd=folder, env={**os.environ, "TMPDIR": str(folder), **env},
                start_new_session=True)

    def enter(self, command, shown):
        """A reader would repeat a command that came before the first reading, and so does this."""
        def has_ended():
            return re.search(rf"{DONE} (\d+)\n", self.screen.read_text()[start:])

        def shows_it():
            return all(has_line(self.screen.read_text()[start:], line) for line in shown)

        def attempt():
            nonlocal start
            start = len(self.screen.read_text())
            self.shell.stdin.write(f"{command}\necho {DONE} $?\n")
            status = wait_for(has_ended, 60)[1]
            assert status == "0", self.screen.read_text()[start:]
            return wait_for(shows_it, 30) if command.endswith("&") else shows_it()

        start = 0
        wait_for(attempt, 30, f"{shown} from {command}")

    def close(self):
        """Ends what it has started, as closing a window would."""
        if self.shell.returncode is None:
            os.killpg(self.shell.pid, signal.SIGTERM)
            self.shell.communicate()


def test_the_tutorial_works_as_written(tmp_path):
    ports = {usual: str(free_port()) for usual in ("5020", "5064", "8090", "9090")}

    def on_test_ports(text):
        return re.sub(rf"\b({'|'.join(ports)})\b", lambda match: ports[match[0]], text)

    demo = re.sub(rf"127\.0\.0\.1:({'|'.join(ports)})", r"\1", lwgate("demo", "--config").stdout)
    (tmp_path / "demo.conf").write_text(on_own_ports(on_test_ports(demo)))
    (tmp_path / "build").mkdir()
    (tmp_path / "build/lwgate").symlink_to(LWGATE)
    page = on_test_ports((ROOT / "docs/tutorial.md").read_text())
    page = page.replace("[epics]\n", "[epics]\nbeacons = none\n")
    (build, ready), *rest = steps(page)
    assert build == "make demo" and len(rest) == page.count("\n$ ") - 1

    first = Terminal(tmp_path, "first")
    second = Terminal(tmp_path, "second", LWGATE_URL=f"http://127.0.0.1:{ports['8090']}",
                      EPICS_CA_REPEATER_PORT=str(free_port()))
    try:
        first.enter("build/lwgate demo demo.conf &", ready)
        for command, shown in rest:
            second.enter(command, shown)
            if "lwgate probe" in command:
                first.enter("kill $! && wait $!", [])
        second.enter("wait $!", [])
    finally:
        first.close()
        second.close()
