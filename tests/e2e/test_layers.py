"""The list of layers in scripts/check_includes.py, which the architecture page shows."""
import re
import subprocess
import sys

import pytest

from harness import ROOT


def check_includes(tree, source, header):
    (tree / source).parent.mkdir(parents=True)
    (tree / source).write_text(f"#include {header}\n")
    return subprocess.run([sys.executable, ROOT / "scripts/check_includes.py", tree],
                          capture_output=True, text=True)


@pytest.mark.parametrize("source, header, cause", [
    ("gateway/channels/channels.c", '"gateway/engine/engine.h"', "may not use gateway/engine/"),
    ("adapters/http/a.c", '"adapters/history/a.h"', "may not use adapters/history/"),
    ("adapters/common/a.c", '"adapters/can/can.h"', "may not use adapters/can/"),
    ("gateway/lwdaq/relay/a.c", '"gateway/lwdaq/simulator/a.h"', "may not use"),
    ("gateway/lwdaq/simulator/a.c", '"gateway/lwdaq/jobs/a.h"', "may not use"),
    ("gateway/lwdaq/simulator/a.c", '"gateway/lwdaq/relay/link/a.h"', "may not use"),
    ("gateway/lwdaq/relay/link/a.c", '"gateway/lwdaq/relay/a.h"', "may not use"),
    ("gateway/base/a.c", "<sys/queue.h>", "musl lacks"),
    ("cli/a.c", '"a.h"', "in no layer"),
    ("gateway/new/a.c", "<stdio.h>", "its folder is in no layer"),
    ("gateway/lwdaq/a.c", "<stdio.h>", "its folder is in no layer"),
    ("new/a.c", "<stdio.h>", "its folder is in no layer")])
def test_the_check_fails_and_says_why(tmp_path, source, header, cause):
    result = check_includes(tmp_path, source, header)
    assert result.returncode == 1
    assert result.stdout.startswith(f"{source}:1: ") and cause in result.stdout


@pytest.mark.parametrize("source, header", [
    ("gateway/engine/a.c", '"gateway/channels/curves/a.h"'), ("proto/a.c", "<lwgate/a.h>"),
    ("adapters/new/tool/a.c", '"adapters/new/a.h"'), ("adapters/new/a.c", '"adapters/common/a.h"')])
def test_an_include_of_the_own_folder_or_a_lower_one_passes(tmp_path, source, header):
    (tmp_path / "include/lwgate").mkdir(parents=True)
    (tmp_path / "include/lwgate/a.h").touch()
    result = check_includes(tmp_path, source, header)
    assert (result.returncode, result.stdout) == (0, "")


def test_every_folder_on_the_page_exists():
    page = (ROOT / "docs/architecture.md").read_text()
    folders = re.findall(r"^\| \d+ \| `(.*)/` \|", page, re.M)
    assert len(folders) > 10
    assert [folder for folder in folders if not any(ROOT.glob(f"{folder}/*.h"))] == []
