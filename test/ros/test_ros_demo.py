"""`gpmpc demo`, and the latency measurement that shares its two processes."""

import contextlib
import fcntl
import json
import os
import re
import shutil
import signal
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.ros.latency import measure_latency
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

DEMO = [sys.executable, "-m", "sampling_gpmpc_ros.cli", "demo"]


def trajectory(folder):
    return np.genfromtxt(
        folder / "trajectory.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("name", ["overtake", "pendulum", "my_robot:cart"])
def test_lock_step_over_ros_equals_the_simulator(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(Path(__file__).with_name("ros_cart.py"), "my_robot.py")
    overrides = {"steps": 12, "sqp_iterations": 2, "lock_step_speed": 1000}
    options = [f"--set={key}={value}" for key, value in overrides.items()]
    subprocess.run([*DEMO, name, "--lock-step", "--out", ".", *options], check=True)
    scenario = make_scenario(load_settings(name, overrides))
    run, table = simulate(scenario), trajectory(tmp_path)
    columns = (*scenario.state_names, *scenario.input_names)
    assert table.dtype.names == ("t", *columns, "prepare_ms", "feedback_ms", "status")
    assert table["status"].tolist() == run.outcomes
    np.testing.assert_allclose(
        table[list(columns)].tolist(), np.hstack([run.measured, run.inputs]), atol=1e-4
    )


def test_ctrl_c_in_real_time_leaves_a_report_but_no_process_and_no_traceback(tmp_path):
    terminal, stderr = os.openpty()  # the progress bar shows only on a terminal
    fcntl.ioctl(stderr, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    with subprocess.Popen(
        [*DEMO, "--out", tmp_path], stderr=stderr, start_new_session=True
    ) as demo:
        os.close(stderr)
        printed = b""
        while not any(int(step) >= 20 for step in re.findall(rb" (\d+)/\d+ ", printed)):
            printed += os.read(terminal, 4096)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        os.killpg(demo.pid, signal.SIGINT)
        with contextlib.suppress(OSError):  # raised once the other end is closed
            while more := os.read(terminal, 4096):
                printed += more
    os.close(terminal)
    assert demo.returncode == 1
    assert b"interrupted" in printed and b"Traceback" not in printed
    assert len(children) == 1
    assert not Path("/proc", children[0]).exists()
    assert json.loads((tmp_path / "summary.json").read_text())["scenario"] == "overtake_stop"
    assert trajectory(tmp_path)["v"].max() > 0.5
    assert (tmp_path / "trajectory.png").stat().st_size > 10_000


def test_ctrl_c_while_compiling_leaves_no_process_and_no_traceback(tmp_path):
    with subprocess.Popen(
        [*DEMO, "--out", tmp_path], stderr=subprocess.PIPE, start_new_session=True
    ) as demo:
        assert any(b"ROS_DOMAIN_ID" in line for line in demo.stderr)
        (child,) = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        os.killpg(demo.pid, signal.SIGINT)
        printed = demo.stderr.read()
    assert demo.returncode == 1
    assert b"interrupted" in printed and b"Traceback" not in printed
    assert not Path("/proc", child).exists()


def test_middleware_that_cannot_be_kept_on_this_machine_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")
    result = subprocess.run([*DEMO, "--out", tmp_path], capture_output=True, text=True)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert "rmw_zenoh_cpp cannot be kept on this machine" in line


def test_controller_that_never_answers_ends_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    hang = "import sys, time\nif 'controller' in sys.argv: time.sleep(600)\n"
    Path("hanging.py").write_text(Path(__file__).with_name("ros_cart.py").read_text() + hang)
    command = [*DEMO, "hanging:cart", "--timeout", "1", "--out", "."]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert "no command from the controller for 1 s" in result.stderr
    assert "compiling" not in result.stderr  # no progress bar in a pipe


def test_latency_is_measured_for_each_step_and_leaves_the_process_as_it_was():
    before = dict(os.environ), signal.getsignal(signal.SIGINT)
    latencies = measure_latency(load_settings("overtake"), 10)
    assert latencies.shape == (10,)
    assert (latencies > 0).all()
    assert (dict(os.environ), signal.getsignal(signal.SIGINT)) == before
