"""Record a lap, fit, and drive another track better."""

import json

import numpy as np
import pytest
from learning_drives import LF, LR, VERSION_1, gpmpc

from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

FAST = {"plant.model": "dynamic", "max_speed": 22.0, "max_lateral_accel": 6.0, "samples": 5}


def lap(out, values):
    overrides = [word for key, value in values.items() for word in ("--set", f"{key}={value}")]
    assert gpmpc("simulate", "track", *overrides, "--out", out) == 0
    return json.loads((out / "summary.json").read_text())


@pytest.mark.long
def test_one_recorded_lap_halves_the_error_on_another_track(tmp_path):
    lf, lr, model = 1.3 * LF, 1.3 * LR, tmp_path / "car.model"
    car = {**FAST, "lf": lf, "lr": lr, "plant.wheelbase": LF + LR}
    lap(tmp_path, car)
    assert gpmpc("fit", tmp_path / "trajectory.csv", "--lf", lf, "--lr", lr, "--out", model) == 0

    angle = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    clockwise = 55 * (1 + 0.3 * np.cos(2 * angle)) * np.exp(-1j * angle)
    np.savetxt(tmp_path / "other.csv", np.column_stack([clockwise.real, clockwise.imag]))
    other = {**car, "track": tmp_path / "other.csv", "sampler": "pathwise"}
    other["learn"] = False
    plain, learned = lap(tmp_path, other), lap(tmp_path, {**other, "model": model})
    assert learned["centre_line_rms_m"] <= 0.5 * plain["centre_line_rms_m"]
    assert learned["lap_time_s"] <= 1.03 * plain["lap_time_s"]


def test_a_model_with_more_states_takes_over_in_a_bend():
    values = {**FAST, "max_speed": 13.0, "steps": 260, "delay": 0.1, "plant.delay": 0.1}
    values["plant.steer_lag"] = 0.15
    scenario = make_scenario(load_settings("track", values))
    driver, steps = scenario.make_driver(), iter(range(260))
    swap = driver.load_model(load_settings("track", {**values, "model": str(VERSION_1)}))
    run = simulate(scenario, driver, on_step=lambda: next(steps) == 150 and swap())
    assert driver.plan.states.shape[-1] == 9
    assert abs(run.inputs[150, 0]) > 0.02
    assert set(run.outcomes) == {"ok"} and not run.violations
