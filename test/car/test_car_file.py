"""The model file. version_1.model, fitted on a simulated drive, must always load: never redo it."""

import json
import os

import numpy as np
import pytest
from learning_drives import VERSION_1, drive, gpmpc, stretches, write_csv

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.examples.pendulum import pendulum
from sampling_gpmpc_ros.gp import model_file
from sampling_gpmpc_ros.mpc.system_model import save_model
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.model.car_file import car_model, load_car, save_car
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.validation import validate

TEXT = VERSION_1.read_text(encoding="utf-8")


def in_scenario(**values):
    return car_model(load_settings("track", {"model": str(VERSION_1), **values}))


def test_version_1_still_predicts_its_car(tmp_path):
    model = load_car(VERSION_1)
    after = model.step([1, 2, 0.5, 12, 0.04, 0.02, -0.01], [0.05, 1.0])
    when_written = [1.626959, 2.3575949, 0.5096035, 12.06, 0.0433513, 0.0341866, -0.0088584]
    np.testing.assert_allclose(after, when_written, atol=1e-7)
    rows = drive(10.0, phase=1.0, delay=0.1, steer_lag=0.15, offset=0.01)
    result = validate(model, stretches(write_csv(tmp_path / "log.csv", rows)))
    assert result.rmse[-1] < 0.1 * result.nominal_rmse[-1]
    assert result.summary()["sample_coverage"] >= 0.8


def test_saving_loses_nothing(tmp_path):
    save_car(first := load_car(VERSION_1), tmp_path / "new" / "car.model")
    saved, written = json.loads((tmp_path / "new" / "car.model").read_text()), json.loads(TEXT)
    assert saved["version"] == 3 and written["gp"].items() <= saved["gp"].items()
    car = {**written["car"].pop("handling"), **written["car"]}
    assert car.items() <= {**saved["car"]["handling"], **saved["car"]}.items()
    second = load_car(tmp_path / "new" / "car.model")
    np.testing.assert_array_equal(second.covariance, first.covariance)
    for name in ("handling", "disturbance", "sensor_noise", "step_noise", "delay", "speed_lag"):
        assert getattr(second, name) == getattr(first, name)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        json.dumps(json.loads(TEXT), sort_keys=True).encode(),
    ],
    ids=["CRLF", "UTF-16", "reformatted"],
)
def test_a_model_survives_an_editor(content, tmp_path):
    (tmp_path / "car.model").write_bytes(content)
    assert load_car(tmp_path / "car.model").handling == load_car(VERSION_1).handling


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT[: len(TEXT) // 2], "damaged or cut-off"),
        (TEXT.replace('"lf": 1.105', '"lf": 1.106'), "checksum does not match"),
        (TEXT.replace('"version": 1', '"version": 4'), "version 4, but this release reads"),
        ("t,x,y\n1,2,3\n", "not a model file"),
        ("[" * 100_000, "not a model file"),
        (" " * (model_file.MAX_BYTES + 10**6), "above the limit of 20 MB"),
        ("", "empty"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_damaged_model_gets_one_line(content, cause, tmp_path, capsys):
    (path := tmp_path / "car.model").write_text(content)
    assert gpmpc("validate", path, "log.csv", "--out", tmp_path) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line and cause in line


@pytest.mark.parametrize("value", [None, "text", -1.0, [], [[1.0]], {}])
def test_any_wrong_entry_under_a_right_checksum_is_refused_or_harmless(value, tmp_path):
    save_car(load_car(VERSION_1), tmp_path / "m")
    gp, sections = model_file.read_model(tmp_path / "m")
    accepted = set()
    for key in sections["car"]:
        model_file.write_model(tmp_path / "m", gp, {"car": {**sections["car"], key: value}})
        try:
            load_car(tmp_path / "m")
            accepted.add(key)
        except InputError as error:
            assert "damaged model file" in str(error)
    assert accepted == ({"cross"} if value is None else set())


def test_a_failed_write_leaves_the_earlier_model_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "car.model").write_text(TEXT)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        save_car(CarModel.prior(0.06, 1.0, 1.0), path)
    assert path.read_text() == TEXT
    assert list(tmp_path.iterdir()) == [path]


def test_another_step_or_geometry_is_refused_with_the_difference():
    with pytest.raises(InputError, match=r"dt = 0.06 \(here 0.05\), lr = 1.738 \(here 1.5\)"):
        in_scenario(period=0.05, lr=1.5)


def test_the_slower_of_the_fitted_and_the_stated_steering_holds():
    fitted = load_car(VERSION_1)
    pair = (fitted.delay, fitted.handling.steer_lag)
    for stated, wanted in (((0.2, 0.0), pair), ((0.05, 0.3),) * 2):
        model = in_scenario(delay=stated[0], steer_lag=stated[1])
        assert (model.delay, model.handling.steer_lag) == wanted


@pytest.mark.parametrize(
    ("scenario", "of_car", "cause"),
    [
        ("overtake", True, "it needs scenario track"),
        ("pendulum", True, "it needs scenario track"),
        ("track", False, "the model of another system"),
        ("overtake", False, "dt = 0.015 (here 0.06)"),
    ],
)
def test_the_model_of_another_scenario_is_refused(scenario, of_car, cause, tmp_path, capsys):
    save_model(pendulum().problem, tmp_path / "pendulum.model")
    path = VERSION_1 if of_car else tmp_path / "pendulum.model"
    assert gpmpc("simulate", scenario, "--set", f"model={path}", "--out", tmp_path) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line and cause in line
