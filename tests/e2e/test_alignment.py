"""The walk of docs/alignment.md, command by command."""
import os
import re
import shutil
import subprocess

import pytest

from harness import LWGATE, ROOT

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?![\w.])")


def test_the_commands_print_what_the_page_shows(tmp_path):
    shutil.copytree(ROOT / "examples/alignment", tmp_path, dirs_exist_ok=True)
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / "docs/alignment.md").read_text(), re.S)
    commands = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(blocks), re.M)
    assert len(commands) == 11
    env = {**os.environ, "PATH": f"{os.path.dirname(LWGATE)}:{os.environ['PATH']}"}
    for command, shown in commands:
        printed = subprocess.check_output(command, shell=True, cwd=tmp_path, env=env, text=True,
                                          stderr=subprocess.STDOUT, timeout=60)
        assert NUMBER.sub("N", printed) == NUMBER.sub("N", shown), command
        # The last digits depend on the processor, and the time of a cycle is an estimate.
        slack = 1 if "check" in command else 0.02
        assert [float(n) for n in NUMBER.findall(printed)] == pytest.approx(
            [float(n) for n in NUMBER.findall(shown)], abs=slack), command
    assert len(list((tmp_path / "marked").iterdir())) == 1
