"""The programs and files of commit 7ba1f2c, frozen in `third/`, still run and open whole.

`third/` holds the programs of its docs, its parameter files, a robot's log, model files of version
3 that it wrote, and in `contents.json` what it read from them. Never edit or regenerate them.
test_release_promises.py runs the parameter files.
"""

import json
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from learning_drives import gpmpc

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.gp.model_file import read_model, unpacked

FIXTURES = Path(__file__).parent / "third"
EXPECTED_CONTENTS = json.loads((FIXTURES / "contents.json").read_text())
SCENARIOS = {
    "driven_car": "track",
    "fitted_car": "track",
    "driven_robot": "clutter",
    "fitted_robot": "clutter",
    "drone": "drone.yaml",
    "quadrotor": "quadrotor",
}


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    """Change to a directory with the tutorial's files."""
    shutil.copy(FIXTURES / "drone.py.txt", tmp_path / "drone.py")
    shutil.copy(FIXTURES / "drone.yaml", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("drone", None)


def load_model_settings(name, **overrides):
    return api.load_settings(
        SCENARIOS[name], {"model": str(FIXTURES / f"{name}.model"), **overrides}
    )


def assert_entries_preserved(actual, expected, key="model"):
    """Assert that `actual` has every entry of the JSON value `expected`; it may have more."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_entries_preserved(actual[name], value, name)
    elif isinstance(expected, list):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_entries_preserved(actual_item, expected_item, key)
    elif key == "cross" and expected:
        np.testing.assert_allclose(unpacked(actual), unpacked(expected), atol=1e-9)
    elif key == "cross":  # null means a zero covariance
        assert not unpacked(actual or "").any()
    else:
        assert actual == pytest.approx(expected, abs=1e-12), key


def test_the_api_examples_run(capsys):
    runpy.run_path(str(FIXTURES / "api_examples.py.txt"))
    height, violation_count, distance, outcome, *position = capsys.readouterr().out.split()
    assert 0.2 < float(height) < 0.35
    assert int(violation_count) == 0 and float(distance) > 57
    assert outcome == "arrived"
    np.testing.assert_allclose(list(map(float, position)), [40, 5], atol=0.5)


def test_the_tutorial_runs_with_and_without_its_gp():
    assert gpmpc("simulate", "drone.yaml") == 0
    summary = json.loads(Path("out/simulate/summary.json").read_text())
    assert 0.2 < summary["final_state"]["height"] < 0.3

    gp = runpy.run_path(str(FIXTURES / "gp_prior.py.txt"))["gp"]
    problem = runpy.run_path("drone.py")["drone"]().problem
    problem = replace(problem, gp=gp, gp_input=problem.state[0], residual_map=[0.05**2 / 2, 0.05])
    controller = api.Controller(problem, api.MpcSettings(learn=True, feedback_riccati=True))
    height, climb = 2.0, 0.0
    for _ in range(80):
        controller.prepare()
        accel = controller.feedback([height]).input[0] / 1.1 - 9.81
        height, climb = height + 0.05 * (climb + 0.025 * accel), climb + 0.05 * accel
    assert 0.2 < height < 0.4


def test_the_sensor_example_runs():
    driver = api.Driver(api.load_settings(FIXTURES / "config" / "jackal.yaml"))
    driver.set_path(np.array([[0.0, 0.0], [3.0, 0.0]]))
    variables = {"api": api, "driver": driver, "x": 0.0, "y": 0.0, "yaw": 0.0, "stamp": 0.0}
    variables |= {"ranges": np.full(360, 5.0), "angle_min": -np.pi, "angle_increment": np.pi / 180}
    variables["cells"] = np.zeros((400, 400), np.int8)
    runpy.run_path(str(FIXTURES / "sensors.py.txt"), variables)
    driver.prepare()
    command = driver.feedback(np.zeros(4), 0.0)
    assert command.outcome is api.Outcome.OK and command.speed > 0


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_model_opens_whole_and_is_saved_without_loss(name):
    expected = EXPECTED_CONTENTS[name]
    driver = api.Driver(load_model_settings(name, learned_model="saved.model"))
    for key, mean_and_std in expected["learned"].items():
        assert driver.learned()[key] == pytest.approx(mean_and_std, abs=1e-12), key
    for (trail, friction), (point_count, expected_friction) in zip(
        driver.slippery_places(), expected.get("slippery_places", []), strict=True
    ):
        assert (len(trail), friction) == pytest.approx((point_count, expected_friction))
    driver.close()

    saved_gp, saved_sections = read_model(Path("saved.model"))
    released = json.loads((FIXTURES / f"{name}.model").read_text())
    for key in released.keys() - {"version", "sha256", "gp"}:
        assert_entries_preserved(saved_sections[key], released[key], key)
    if released["gp"]:
        np.testing.assert_allclose(saved_gp.mean(expected["z"]), expected["mean"], atol=1e-7)
        np.testing.assert_allclose(saved_gp.std(expected["z"]), expected["std"], rtol=1e-3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_model_controls_its_system(name):
    run = api.simulate(api.make_scenario(load_model_settings(name, steps=40)))
    assert not run.violations and run.outcomes.count("ok") >= 30
    assert np.abs(run.final_state - run.states[0]).max() > 0.3


def test_a_robot_s_log_is_fitted_and_validates_its_released_model():
    log_path = FIXTURES / "robot_recording.csv"
    assert gpmpc("fit", log_path, "--motion-model", "differential", "--out", "robot.model") == 0
    learned = api.Driver(api.load_settings("clutter", {"model": "robot.model"})).learned()
    for key, (mean, std) in EXPECTED_CONTENTS["fitted_robot"]["learned"].items():
        assert learned[key][0] == pytest.approx(mean, abs=2 * std), key
    assert gpmpc("validate", FIXTURES / "fitted_robot.model", log_path) == 0
    summary = json.loads(Path("out/validate/summary.json").read_text())
    assert summary["position_rmse_m"] < 0.15 * summary["nominal_position_rmse_m"]
