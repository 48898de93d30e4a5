import os
from collections import defaultdict

import pytest

# The problems are small and the tests run side by side, so BLAS threads only get in the way.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption(
        "--sample",
        type=int,
        metavar="N",
        help="run at most N cases of each test function, and none that is marked heavy",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "heavy: numerically heavy, so --sample leaves it out")


def pytest_collection_modifyitems(config, items):
    most = config.getoption("--sample")
    if not most:
        return
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("heavy"):
            cases[item.nodeid.partition("[")[0]].append(item)
    kept = {group[len(group) * at // most] for group in cases.values() for at in range(most)}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def _without_skips(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _without_skips((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _without_skips((yield), item.config)
