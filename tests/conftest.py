import collections

import pytest

from harness import Gateway

outcomes = collections.Counter()


@pytest.fixture
def start(tmp_path):
    """start(text) runs a gateway until the test ends, and then expects a clean exit."""
    gateways = []

    def start_gateway(text, **options):
        gateway = Gateway(text, tmp_path / f"gateway{len(gateways)}", **options)
        gateways.append(gateway)
        return gateway

    yield start_gateway
    unclean = [gateway.log() for gateway in reversed(gateways)
               if not gateway.ended and gateway.stop() != 0]
    assert not unclean, unclean[0]


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    from browser import Browser  # selenium is slow to import, and most tests do without it
    with Browser(tmp_path_factory.mktemp("profile")) as shared:
        yield shared


@pytest.fixture
def browser(chromium):
    """The one browser of this process. A test fails if a script of its page did."""
    yield chromium
    errors = chromium.script_errors()
    chromium.get("about:blank")
    assert errors == []


def pytest_collection_modifyitems(items):
    """The emulated guest takes minutes, so the other tests run beside it and not before."""
    items.sort(key=lambda item: item.path.name != "test_can_kernel.py")


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        outcomes[report.outcome] += 1


def pytest_collectreport(report):
    outcomes["failed"] += report.failed


def pytest_unconfigure(config):
    if not hasattr(config, "workerinput"):
        skipped = f", {outcomes['skipped']} skipped" if outcomes["skipped"] else ""
        print(f"{outcomes['passed']} passed, {outcomes['failed']} failed{skipped}")
