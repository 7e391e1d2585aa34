"""A first start reports its progress and compiles in two processes. Later starts are silent."""

import os
import subprocess
import sys

import pytest

from sampling_gpmpc_ros.jit import progress

KERNELS = """
import os
from sampling_gpmpc_ros.compiled import elementary, kernel

@kernel
def increment(value): return value + 1

@elementary
def double(value): return 2 * value

def warm_up():
    if "FAIL_IN_CHILD" in os.environ and os.environ["PARENT_PID"] != str(os.getpid()):
        os.abort()
    double(1)
"""
PROGRAM = """
import os, kernels
from sampling_gpmpc_ros.jit import child_process, progress

progress.REPORT_INTERVAL = 0.0
os.environ["PARENT_PID"] = str(os.getpid())
with child_process.warm_up_concurrently(kernels.warm_up):
    kernels.increment(1)
print(kernels.double(4), len(kernels.double.stats.cache_misses))
"""

needs_two_cpus = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs")


def run_program(directory, **variables):
    (directory / "kernels.py").write_text(KERNELS)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(directory / "cache"), **variables}
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, check=True
    )


@needs_two_cpus
def test_the_child_fills_the_cache_and_only_the_first_start_reports(tmp_path):
    first_start = run_program(tmp_path)
    assert first_start.stdout.split() == ["8", "0"]
    notice, count_line = first_start.stderr.splitlines()
    assert "gpmpc precompile" in notice
    assert count_line.startswith("Compiling kernel 2 ") and count_line.endswith("kernels.double")
    second_start = run_program(tmp_path)
    assert (second_start.stdout, second_start.stderr) == (first_start.stdout, "")


def test_the_parent_compiles_what_a_crashed_child_left(tmp_path):
    assert run_program(tmp_path, FAIL_IN_CHILD="1").stdout.split() == ["8", "1"]


def test_reports_are_rate_limited_and_can_be_redirected(caplog):
    reporter, lines = progress.ProgressReporter(), []
    with progress.redirect_progress(lines.append):
        for index in range(100):
            reporter.report_kernel(f"kernel_{index}")
    assert len(lines) == 1
    assert not caplog.records
