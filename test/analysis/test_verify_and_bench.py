"""Ctrl-C in `gpmpc verify`, and the baseline of `gpmpc bench`."""

import json
import subprocess
import sys

import pytest

from sampling_gpmpc_ros.analysis import benchmark
from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.acados.installation import find_installation
from sampling_gpmpc_ros.settings.loading import load_settings

# Signals its whole process group after the second result, as a terminal does.
INTERRUPTED = """
import os, signal, sys
from sampling_gpmpc_ros.analysis import verification
from sampling_gpmpc_ros.cli.main import main

def trials(*arguments, usual=verification.trials):
    for index, result in enumerate(usual(*arguments)):
        yield result
        if index == 1:
            os.killpg(0, signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
verification.trials = trials
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.long
def test_ctrl_c_keeps_the_runs_so_far(tmp_path):
    line = f"verify overtake --runs 5000 --jobs 2 --set steps=5 --out {tmp_path}"
    result = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *line.split()],
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=600,
    )
    assert result.returncode == 1
    assert result.stderr == "gpmpc: interrupted; the results so far are kept\n"
    summary = json.loads((tmp_path / "summary.json").read_text())
    runs = summary["sampling"]["runs"]
    assert summary["interrupted"]
    assert 2 <= runs == summary["mean_only"]["runs"] <= 3
    assert f"0 of {runs} runs violate" in result.stdout
    assert (tmp_path / "verify.png").exists()


def test_the_nominal_rti_overtakes_within_the_constraints():
    try:
        find_installation()
    except InputError as error:
        pytest.skip(str(error))
    cell = benchmark.measure_nominal(load_settings("overtake"))
    assert (cell["steps"], cell["violations"]) == (130, 0)
    assert cell["final_state"][0] > 55
    assert 0 < cell["feedback_ms"]["median"] < cell["step_ms"]["median"]


def test_bench_works_without_acados(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(tmp_path))
    line = "bench --samples 3 --threads 2 --set steps=3 --set sampler=pathwise --no-latency --out"
    assert main([*line.split(), str(tmp_path)]) == 0
    assert "skipped the nominal RTI" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["nominal"] is None
    assert "| pathwise, condensed | 3 | 1 | 2 |" in (tmp_path / "bench.md").read_text()
