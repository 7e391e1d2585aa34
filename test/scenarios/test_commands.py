"""The gpmpc command: its files, its exit statuses and its refusals."""

import csv
import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import binom

from sampling_gpmpc_ros.analysis.benchmark import measure
from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.mpc.risk.audit import upper_bound
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings


@pytest.fixture
def gpmpc(tmp_path):
    def run(line, picture):
        """The exit status and summary.json."""
        status = main([*shlex.split(line), "--out", str(tmp_path)])
        assert imread(tmp_path / picture).std() > 0.01
        return status, json.loads((tmp_path / "summary.json").read_text())

    return run


def test_simulate_writes_each_step_at_full_precision(gpmpc, tmp_path):
    status, summary = gpmpc("simulate overtake --set steps=12", "trajectory.png")
    assert (status, summary["steps"], summary["violations"]) == (0, 12, 0)
    header, *rows = csv.reader((tmp_path / "trajectory.csv").read_text().splitlines())
    assert ",".join(header) == "t,x,y,yaw,v,steer,accel,prepare_ms,feedback_ms,status"
    run = simulate(make_scenario(load_settings("overtake", {"steps": 12})))
    written = np.array([row[:7] for row in rows], dtype=float)
    np.testing.assert_array_equal(written, np.column_stack([run.times, run.states, run.inputs]))


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("overtake_stop", "did not finish"),
        ("overtake --set initial_state=10,1,0,0", "broke: obstacle"),
    ],
)
def test_an_unfinished_or_violating_run_has_status_1(gpmpc, capsys, arguments, told):
    assert gpmpc(f"simulate {arguments} --set steps=3", "trajectory.png")[0] == 1
    assert told in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("simulate overtake --set sampels=5", "sampels: no such parameter; did you mean samples?"),
        ("simulate overtake --set samples=many", "samples: expected an integer, got 'many'"),
        ("simulate overtake --set samples=0", "samples: expected at least 1, got 0"),
        ("simulate overtake --set samples=10001", "samples: expected at most 10000"),
        ("simulate overtake --set samples=9000 --set horizon=99", "samples × horizon"),
        ("simulate overtake --set samples", "expected KEY=VALUE"),
        ("simulate overtake --set obstacles=1,2,3", "obstacles: expected five numbers each"),
        ("simulate overtake --set initial_state=1,2", "initial_state: expected shape (4)"),
        ("simulate overtake --set model=absent.model", "absent.model"),
        ("simulate pendulum --set max_speed=3", "max_speed: has no effect in scenario pendulum"),
        ("simulate overtaek", "overtaek: neither a scenario"),
        ("simulate absent.yaml", "absent.yaml"),
        ("simulate absent.module:system", "No module named 'absent'"),
        ("simulate os:getcwd", "must return a System"),
        ("simulate overtake --out /dev/null/results", "--out /dev/null/results"),
        ("reach pendulum --states theta speed", "--states: expected two of theta, omega"),
        ("verify overtake --runs 0", "--runs: expected an integer from 1"),
        ("verify overtake --backend abacus", "--backend abacus"),
        ("bench --samples 0", "samples: expected at least 1"),
        ("bench --reference absent.py", "--reference absent.py"),
        ("drive", "invalid choice"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(capsys, monkeypatch, tmp_path, line, told):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert told in printed


def test_only_what_needs_torch_asks_for_it(gpmpc, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "sampling_gpmpc_ros.sampling.forward_torch", raising=False)
    assert gpmpc("simulate pendulum --set steps=3", "trajectory.png")[0] == 0
    assert main(["simulate", "overtake", "--set", "backend=torch"]) == 2
    assert "needs torch: pip install -r requirements-torch.txt" in capsys.readouterr().err


def test_the_whole_interface_imports_without_torch():
    code = "import sys; sys.modules.update(torch=None, gpytorch=None)\n"
    subprocess.run(
        [sys.executable, "-c", code + "from sampling_gpmpc_ros.api import *"], check=True
    )


def test_simulate_needs_no_ros(tmp_path):
    code = (
        "import sys; from sampling_gpmpc_ros.cli.main import main; sys.modules['rclpy'] = None; "
        "sys.exit(main(['simulate', 'overtake', '--set', 'steps=2']))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "out/simulate/trajectory.csv").exists()


def test_verify_compares_with_the_mean_and_its_worst_run_replays(gpmpc):
    line = "verify overtake --runs 4 --jobs 2 --set steps=60 --set margin=0.012"
    status, summary = gpmpc(line, "verify.png")
    ours, mean_only = summary["sampling"], summary["mean_only"]
    assert (status, ours["violations"]) == (0, 0)
    assert mean_only["violations"] > 0
    assert ours["violation_rate_upper_95"] == pytest.approx(1 - 0.05 ** (1 / 4))
    for worst, expected in ((ours["worst_run"], 0), (mean_only["worst_run"], 1)):
        status, replayed = gpmpc(worst["replay"].removeprefix("gpmpc "), "trajectory.png")
        assert (status, replayed["margins"][worst["constraint"]]) == (expected, worst["margin"])


@pytest.mark.parametrize(("violations", "runs"), [(0, 300), (1, 10), (17, 100)])
def test_the_violation_bound_is_exact(violations, runs):
    assert binom.cdf(violations, runs, upper_bound(violations, runs)) == pytest.approx(0.05)
    assert upper_bound(runs, runs) == 1


def test_reach_orders_the_methods_as_the_paper_does(gpmpc):
    status, summary = gpmpc("reach pendulum --dynamics 2000 --set sqp_iterations=8", "reach.png")
    area = {name: figures["area"][-1] for name, figures in summary["methods"].items()}
    assert status == 0
    assert area["linearisation"] < area["samples"] < area["true_set"] < area["robust_tube"] / 10
    assert min(summary["methods"]["robust_tube"]["share_inside"]) == 1
    assert len(summary["methods"]["samples"]["real_inside"]) == 31
    shares = [each[-1] for each in summary["share_by_samples"].values()]
    assert shares == sorted(shares)


def test_a_slow_benchmark_loop_is_cut_short():
    cells = measure(load_settings("overtake", {"samples": 2}), [1, 2], seconds=0.0)
    assert [(cell["sqp_iterations"], cell["steps"]) for cell in cells] == [(1, 3), (2, 3)]


def test_bench_has_a_cell_for_each_sampler_and_size(gpmpc, tmp_path):
    (tmp_path / "reference.py").write_text("print(123.0)")
    line = f"bench --samples 3 --set steps=5 --no-latency --reference {tmp_path}/reference.py"
    status, summary = gpmpc(line, "bench.png")
    assert (status, summary["reference_ms"]) == (0, 123.0)
    cells = summary["cells"]
    assert [(each["sampler"], each["samples"]) for each in cells] == [
        ("forward", 3),
        ("pathwise", 3),
    ]
    for cell in cells:
        assert cell["peak_memory_mb"] > 10
        assert (
            0 < cell["feedback_ms"]["median"] < cell["step_ms"]["median"] <= cell["step_ms"]["p99"]
        )
