"""What is shipped for other programs to run: the alert rules, and the recorder's service."""
import re
import shlex
import subprocess

from harness import BUILD, ROOT, bench, lwgate, segment_name
from http_sites import serve_fixture  # noqa: F401
from sites import section

RULES = (ROOT / "examples/alerts.yml").read_text()
CASES = ROOT / "tests/e2e/alert_cases.yml"


def test_every_rule_fires_when_it_should():
    result = subprocess.run([BUILD / "tools/promtool", "test", "rules", CASES], text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert result.returncode == 0, result.stdout
    firing = re.findall(r"alertname: (\w+)\n +exp_alerts:", CASES.read_text())
    assert set(firing) == set(re.findall(r"alert: (\w+)", RULES))


def test_the_rules_use_only_what_the_gateway_serves(serve):
    served = serve(section("gateway", image_dir="images") + bench() +
                   section("cycle", "survey", steps="rtd", results="results",
                           results_dir="runs")).metrics()
    assert set(re.findall(r"lwgate_\w+", RULES)) <= {series.split("{")[0] for series in served}
    for quality in "|".join(re.findall(r'quality=~?"(.*?)"', RULES)).split("|"):
        assert f'lwgate_channels{{quality="{quality}"}}' in served


def test_the_recording_service_runs_a_command_that_records(start, tmp_path):
    unit = (ROOT / "packaging/lwgate-record.service").read_text()
    settings = dict(re.findall(r"(?m)^(\w+)=(.*)", unit))
    variables = dict(each.split("=") for each in shlex.split(settings["Environment"]))
    command = re.sub(r"\$(\w+)", lambda match: variables[match[1]], settings["ExecStart"])
    command = command.replace(f"/var/lib/{settings['StateDirectory']}", str(tmp_path))
    segment = segment_name()
    start(bench("100ms") + section("shm", name=segment))
    result = lwgate(*command.split()[1:], "--seconds", 0.3, env={"LWGATE_SHM": segment})
    assert result.returncode == 0 and ",rtd.3," in (tmp_path / "data.csv").read_text()
