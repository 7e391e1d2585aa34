"""Settings for every test and for the processes that it starts."""

import os
import runpy
import sys
from collections import Counter
from pathlib import Path

import pytest

from sampling_gpmpc_ros.threads import limit_threads

limit_threads(1)
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"  # the type checks of messages that Humble always makes
# Child processes run this checkout's code, whatever is installed and wherever they start.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).resolve().parent.parent), os.environ.get("PYTHONPATH")])
)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run all that is marked long")
    parser.addoption("--seed", type=int, help="the default of the `seed` parameter in every test")


def pytest_configure(config):
    if (seed := config.getoption("--seed")) is None:
        return
    if not 0 <= seed < 2**63:
        raise pytest.UsageError(f"--seed: expected 0 to 2**63 - 1, got {seed}")
    override_directory = Path(__file__).resolve().parent / "seed_override"
    os.environ["GPMPC_TEST_SEED"] = str(seed)
    os.environ["PYTHONPATH"] += f"{os.pathsep}{override_directory}"
    # Some child processes get sys.path as their PYTHONPATH. It must precede the standard library,
    # in which Debian has a sitecustomize of its own.
    sys.path.insert(0, str(override_directory))
    runpy.run_path(str(override_directory / "sitecustomize.py"))


def pytest_report_header(config):
    seed = config.getoption("--seed")
    return [] if seed is None else [f"default seed: {seed}"]


def pytest_collection_modifyitems(config, items):
    if config.getoption("--long"):
        return
    kept, dropped, counts = [], [], Counter()
    for item in items:
        mark, test = item.get_closest_marker("long"), item.nodeid.partition("[")[0]
        counts[test] += 1
        (dropped if mark and counts[test] > mark.kwargs.get("quick", 0) else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept
