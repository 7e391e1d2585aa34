"""The record of a closed loop: what was learned, its pictures, and an end by Ctrl-C."""

import json
import signal

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.path import Path as Outline

from sampling_gpmpc_ros.analysis.plots import _from_above
from sampling_gpmpc_ros.analysis.simulation import Recorder, simulate
from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.cli.simulate import report
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.plant import Plant
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings


def test_a_long_run_keeps_a_bounded_history_of_what_was_learned(tmp_path):
    scenario = make_scenario(load_settings("pendulum"))
    recorder, state = Recorder(scenario), scenario.initial_state
    for step in range(4322):
        learned = {"drag": (step, 1 / (1 + step))}
        recorder.add(step / 10, state, state, Command(np.zeros(1), Outcome.OK), 1, 1, None, learned)
    run = recorder.run()
    times, means, _ = run.learned["drag"].T
    assert 500 <= len(times) <= 1001 and len(set(np.diff(means[:-1]))) == 1
    np.testing.assert_allclose(times, means / 10)
    report(scenario, run, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["learned"] == {"drag": {"mean": 4321, "deviation": 1 / 4322}}
    assert imread(tmp_path / "learned.png").std() > 0.01


def test_simulate_closes_only_a_driver_that_it_made(monkeypatch):
    closed = []
    monkeypatch.setattr(Driver, "close", lambda driver: closed.append(driver))
    scenario = make_scenario(load_settings("pendulum", {"steps": 2}))
    simulate(scenario, scenario.make_driver())
    assert not closed
    with pytest.raises(ZeroDivisionError):
        simulate(scenario, on_step=lambda: 1 / 0)
    assert len(closed) == 1


def test_ctrl_c_keeps_the_steps_so_far(monkeypatch, tmp_path, capsys):
    step, count = Plant.step, iter(range(100))

    def interrupted_step(plant, *command):
        if next(count) == 6:
            signal.raise_signal(signal.SIGINT)
        step(plant, *command)

    monkeypatch.setattr(Plant, "step", interrupted_step)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["simulate", "pendulum", "--out", str(tmp_path)]) == 1
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["steps"], summary["finished"]) == (7, False)
    assert len((tmp_path / "trajectory.csv").read_text().splitlines()) == 8
    assert capsys.readouterr().err == "gpmpc: interrupted; the results so far are kept\n"


def test_the_picture_shows_no_car_touching_a_parked_one():
    scenario = make_scenario(load_settings("overtake"))
    axes = Figure().add_subplot()
    _from_above(axes, scenario.scene(0.0), simulate(scenario))
    drawn = {each.get_label(): each.get_paths() for each in axes.collections}
    assert len(drawn["parked cars"]) == 4 and len(drawn["outline"]) > 4
    for car in drawn["outline"]:
        assert not any(Outline.intersects_path(car, other) for other in drawn["parked cars"])
