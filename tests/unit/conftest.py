"""Runs the cmocka programs under pytest, so that one run counts every test."""
import os
import re
import subprocess

import pytest

from harness import BUILD


class Case(pytest.Item):
    def runtest(self):
        result = subprocess.run(
            [BUILD / "sanitized/unit" / self.path.stem], cwd=BUILD.parent, text=True,
            errors="replace", env={**os.environ, "ONLY": self.name}, timeout=120,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        if result.returncode != 0 or f"[       OK ] {self.name}\n" not in result.stdout:
            pytest.fail(result.stdout, pytrace=False)

    def reportinfo(self):
        return self.path, 0, self.name


class Program(pytest.File):
    def collect(self):
        for name in re.findall(r"^static void\s+(\w+)\(\s*void \*\*state\)", self.path.read_text(),
                               re.MULTILINE):
            yield Case.from_parent(self, name=name)


def pytest_collect_file(parent, file_path):
    if file_path.match("test_*.c"):
        return Program.from_parent(parent, path=file_path)
