"""What was written for a release still runs, and the files that it wrote still open.

The files beside this one are frozen: the first release's documented examples and parameter files,
and a model and a recording that it wrote. `second/` has those of the second that differ, and what
that release read from its own models. `third/` is described in test_third_release.py.
Never edit or regenerate them.
"""

import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from learning_drives import GEOMETRY, VERSION_1, gpmpc

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car
from sampling_gpmpc_ros.vehicles.car.model.prior import grip

FROZEN = Path(__file__).parent
SECOND = FROZEN / "second"
NAMES = """Driver Grid Obstacles Scan
Command Constraint Controller GaussianProcess Hyperparameters InputError MpcSettings
Outcome Plan Problem Run SolverError System fit_hyperparameters fit_system load_model load_settings
make_scenario save_model simulate"""
SIMULATE_KEYS = """scenario seed samples steps finished violations margins largest_slack final_state
outcomes last_reason prepare_ms feedback_ms step_ms"""
VALIDATE_KEYS = """position_rmse_m nominal_position_rmse_m coverage median_band within_data_range
within_samples within_samples_across proposed_margin_m steps starts samples"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A user's working directory, with the tutorial's files."""
    shutil.copy(FROZEN / "drone.py.txt", tmp_path / "drone.py")
    shutil.copy(FROZEN / "drone.yaml", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("drone", None)


def summary(command):
    return json.loads(Path("out", command, "summary.json").read_text())


def driven(scenario, **values):
    return api.simulate(api.make_scenario(api.load_settings(str(scenario), values)))


def test_the_public_names_remain():
    assert set(NAMES.split()) <= set(api.__all__)


@pytest.mark.parametrize("release", [FROZEN, SECOND], ids=["first", "second"])
def test_the_python_examples_run(release, folder, capsys):
    runpy.run_path(str(release / "api_examples.py.txt"))
    printed = capsys.readouterr().out.split()
    height, violations, distance = map(float, printed[:3])
    assert 0.2 < height < 0.35 and violations == 0 and distance > 57
    if release is SECOND:
        assert printed[3] == "arrived"
        np.testing.assert_allclose(list(map(float, printed[4:])), [40, 5], atol=0.5)


def test_the_tutorial_s_commands_run(folder):
    assert gpmpc("simulate", "drone.yaml") == 0
    assert set(SIMULATE_KEYS.split()) <= set(summary("simulate"))
    assert 0.2 < summary("simulate")["final_state"]["height"] < 0.3
    assert gpmpc("reach", "drone.yaml", "--dynamics", 200) == 0
    assert summary("reach")["states"] == ["height", "climb"]
    assert gpmpc("verify", "drone.yaml", "--runs", 1, "--jobs", 1) == 0
    assert summary("verify")["sampling"]["runs"] == 1


def test_the_fit_of_another_system_runs_and_agrees_with_its_released_model(folder):
    example = runpy.run_path(str(FROZEN / "fit_pendulum.py.txt"))
    today, released = (
        api.load_model(example["problem"], each / "pendulum.model").gp for each in (folder, FROZEN)
    )
    points = np.random.default_rng(0).uniform(*released.domain, (50, released.inputs.shape[1]))
    scale = np.abs(released.mean(points)).max()
    np.testing.assert_allclose(today.mean(points), released.mean(points), atol=0.02 * scale)


@pytest.mark.parametrize(
    "path", sorted(FROZEN.rglob("config/*.yaml")), ids=lambda path: str(path.relative_to(FROZEN))
)
def test_a_parameter_file_drives(path):
    run = driven(path, steps=25)
    assert len(run.times) == 25 and not run.violations
    assert run.outcomes[-1] == "ok"
    least_change = min(0.3, api.load_settings(path).max_speed / 2)
    assert np.abs(run.final_state - run.states[0]).max() > least_change


def test_the_model_of_another_system_drives():
    run = driven("pendulum", model=str(FROZEN / "pendulum.model"), steps=25)
    assert set(run.outcomes) == {"ok"} and not run.violations


def test_a_car_s_model_drives():
    car = {"plant.model": "dynamic", "plant.delay": 0.1, "plant.steer_lag": 0.15}
    run = driven("track", model=str(VERSION_1), steps=200, **car)
    assert set(run.outcomes) == {"ok"} and not run.violations
    assert np.abs(run.inputs[:, 0]).max() > 0.02


@pytest.mark.parametrize("name", ["driven", "fitted"])
def test_a_car_s_model_of_version_2_opens_whole_drives_and_is_saved_again(name, tmp_path):
    path, again = SECOND / f"{name}.model", tmp_path / "again.model"
    driver = api.Driver(
        api.load_settings("track", {"model": str(path), "learned_model": str(again)})
    )
    for key, value in json.loads((SECOND / "contents.json").read_text())[name].items():
        if key != "grip":
            assert driver.learned()[key] == pytest.approx(value)
    driver.close()
    old, new = load_car(path), load_car(again)
    # That grip was read from the tyres' curve alone. It stays, and half of it counts as shown.
    friction, deviation = json.loads((SECOND / "contents.json").read_text())[name]["grip"]
    assert grip(new.handling) == pytest.approx(friction)
    assert new.grip.shown / 9.81 == pytest.approx(max((friction - 2 * deviation) / 2, 1 / 3))
    points = np.random.default_rng(0).uniform(*old.gp.domain, (50, old.gp.input_size))
    np.testing.assert_allclose(new.gp.mean(points), old.gp.mean(points), atol=1e-7)
    np.testing.assert_allclose(new.gp.std(points), old.gp.std(points), rtol=1e-3)
    for field in ("handling", "covariance", "disturbance", "sensor_noise", "step_noise", "delay"):
        np.testing.assert_allclose(getattr(new, field), getattr(old, field))
    run = driven("track", model=str(path), steps=200, **{"plant.model": "dynamic"})
    assert set(run.outcomes) == {"ok"} and not run.violations


def test_what_the_quadrotor_learned_opens_whole_and_flies():
    path = str(SECOND / "quadrotor.model")
    gp = api.make_scenario(api.load_settings("quadrotor", {"model": path})).problem.gp
    released = json.loads((SECOND / "contents.json").read_text())["quadrotor"]
    np.testing.assert_allclose(gp.mean(released["z"]), released["mean"])
    np.testing.assert_allclose(gp.std(released["z"]), released["std"])
    run = driven("quadrotor", model=path, steps=80)
    assert run.succeeded and run.final_state[0] > 3.8


def test_a_road_car_may_still_ask_for_torch_alone():
    assert driven("track", backend="torch", samples=3, steps=5).outcomes == ["ok"] * 5


def test_a_recording_is_fitted_and_validated(folder):
    recording = FROZEN / "recording.csv"
    assert gpmpc("fit", recording, *GEOMETRY, "--points", 16, "--out", "car.model") == 0
    assert gpmpc("validate", "car.model", recording, "--samples", 5) == 0
    scores = summary("validate")
    assert set(VALIDATE_KEYS.split()) <= set(scores)
    assert scores["position_rmse_m"] < 0.5 * scores["nominal_position_rmse_m"]
