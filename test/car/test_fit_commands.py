"""`gpmpc fit` and `gpmpc validate`, from the files in to the files out."""

import json
import re
import shutil

import numpy as np
import pytest
from learning_drives import (
    GEOMETRY,
    LF,
    LR,
    SHARED,
    VERSION_1,
    csv_text,
    drive,
    gpmpc,
    write_bag,
    write_csv,
)

from sampling_gpmpc_ros.logs import csv_log
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car
from sampling_gpmpc_ros.vehicles.car.model.fit_report import turning_wheelbase

NOISE = {"position_noise": 0.003, "yaw_noise": 5e-4, "speed_noise": 0.01}
ROWS = drive(15.0, delay=0.1, **NOISE)


def fit(log, out, *more):
    assert gpmpc("fit", log, *GEOMETRY, "--out", out, *more) == 0
    return load_car(out)


def validate(model, log, out, *more):
    assert gpmpc("validate", model, log, "--out", out, *more) == 0
    return json.loads((out / "summary.json").read_text())


def assert_same_model(one, other):
    assert one.delay == pytest.approx(other.delay, abs=1e-6)
    assert one.handling == pytest.approx(other.handling, abs=2e-6)
    np.testing.assert_allclose(one.belief.std, other.belief.std, rtol=1e-2)
    np.testing.assert_allclose(one.gp.inputs, other.gp.inputs, atol=1e-5)
    points = np.random.default_rng(0).uniform(*one.gp.domain, (100, 4))
    np.testing.assert_allclose(one.gp.mean(points), other.gp.mean(points), atol=1e-6)
    # Rounding moves where the search stops on a flat likelihood, so this has the mean's atol too.
    np.testing.assert_allclose(one.gp.std(points), other.gp.std(points), rtol=1e-3, atol=2e-6)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    fit(write_csv(folder / "log.csv", ROWS), folder / "car.model")
    return folder / "car.model"


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_gives_the_model_of_the_csv(storage, model, tmp_path):
    bag = write_bag(tmp_path / "bag", ROWS, storage)
    assert_same_model(fit(bag, tmp_path / "bag.model"), load_car(model))


def test_a_spreadsheets_export_gives_the_model_of_the_clean_log(model, tmp_path):
    rows = ROWS * [1e9, 1, 1, 180 / np.pi, 3.6, 180 / np.pi]
    text = csv_text(rows, "Time [ns],X,Y,Heading [°],Speed [km/h],Steering [°]", ";")
    (tmp_path / "log.csv").write_text("Monday\n\n" + text.replace(".", ","), encoding="utf-16")
    assert_same_model(fit(tmp_path / "log.csv", tmp_path / "car.model"), load_car(model))


def test_validation_on_another_drive(model, tmp_path):
    rows = drive(12.0, phase=2.0, delay=0.1, **NOISE)
    summary = validate(model, write_csv(tmp_path / "other.csv", rows), tmp_path)
    grid, errors = rows[::3], []
    for start in range(len(grid) - 16):
        x, y, yaw = grid[start, 1:4]
        for speed, steer in grid[start : start + 16, 4:]:
            slip = np.arctan(LR / (LF + LR) * np.tan(steer))
            x, y = x + 0.06 * speed * np.cos(yaw + slip), y + 0.06 * speed * np.sin(yaw + slip)
            yaw += 0.06 * speed * np.sin(slip) / LR
        errors.append(np.hypot(*(grid[start + 16, 1:3] - [x, y])))
    assert summary["starts"] == len(errors)
    assert summary["nominal_position_rmse_m"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert summary["position_rmse_m"] < 0.2 * summary["nominal_position_rmse_m"]
    assert list(summary["coverage"]) == ["forward", "lateral", "yaw"]
    assert min(summary["coverage"].values()) >= 0.95
    assert summary["median_band"]["yaw"] < 2 * 2.5 * np.sqrt(2) * NOISE["yaw_noise"]
    assert summary["proposed_margin_m"] < 0.1
    assert summary["sample_coverage"] >= 0.9 and not summary["warnings"]
    assert (tmp_path / "validate.png").read_bytes().startswith(b"\x89PNG")


def test_validation_shows_up_the_model_of_another_car(model, tmp_path, capsys):
    rows = drive(6.0, delay=0.1, offset=0.02, **NOISE)
    summary = validate(model, write_csv(tmp_path / "other.csv", rows), tmp_path)
    assert summary["coverage"]["yaw"] < 0.5
    assert summary["within_samples"] == 0
    assert summary["proposed_margin_m"] > 0.3
    assert summary["sample_coverage"] < 0.2
    assert "warning: the samples hold it in" in capsys.readouterr().err


def test_validation_warns_of_a_model_that_is_worse_than_the_bicycle(model, tmp_path, capsys):
    validate(model, write_csv(tmp_path / "other.csv", drive(4.0, model="kinematic")), tmp_path)
    assert "worse than the kinematic bicycle" in capsys.readouterr().err


def test_a_slide_is_left_out_and_told(tmp_path, capsys):
    """The same drive, in which the tail swings out by 0.6 rad and back from 8 s on."""
    rows = ROWS.copy()
    rows[:, 3] += 0.6 * np.sin(np.pi * np.clip((rows[:, 0] - 8) / 2.4, 0, 1)) ** 2
    rows[:, 5] -= 0.2 * np.sin(np.pi * np.clip((rows[:, 0] - 8) / 2.4, 0, 1))
    fit(write_csv(tmp_path / "log.csv", rows), tmp_path / "car.model")
    (line,) = capsys.readouterr().err.splitlines()
    seconds, start = map(float, re.findall(r"([\d.]+) s\b", line))
    assert "the car slid" in line and 1.5 < seconds < 3 and 7.5 < start < 8.5
    other = write_csv(tmp_path / "other.csv", drive(6.0, phase=2.0, delay=0.1, **NOISE))
    summary = validate(tmp_path / "car.model", other, tmp_path)
    assert summary["position_rmse_m"] < 0.2 * summary["nominal_position_rmse_m"]


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        (ROWS[:400] / [1, 1, 1, 1, 1, 0.35], "times lf + lr; steer must be the tyres' angle"),
        (ROWS[:400] + np.array([0, 0, 0, 0.1, 0, 0]), "yaw_offset is -0."),
    ],
    ids=["steering from -1 to 1", "a crooked sensor"],
)
def test_a_result_that_is_not_plausible_is_told(rows, told, tmp_path, capsys):
    fit(write_csv(tmp_path / "log.csv", rows), tmp_path / "car.model")
    assert told in capsys.readouterr().err


@pytest.mark.parametrize("period", [0.01, 0.2])
def test_any_period_gives_the_same_car(period, model, tmp_path, capsys):
    log = write_csv(tmp_path / "log.csv", ROWS[: 300 if period < 0.06 else None])
    other = fit(log, tmp_path / "car.model", "--period", period)
    assert other.dt == period and not capsys.readouterr().err
    assert turning_wheelbase(other) == pytest.approx(LF + LR, rel=0.03)
    assert other.handling.rear_slip == pytest.approx(load_car(model).handling.rear_slip, rel=0.25)


def test_the_gp_learns_what_the_bicycle_cannot(tmp_path):
    """The logged angle is not linear in the true one, and the speed reads 3 % high."""

    def distorted(rows):
        rows[:, 5] += 60 * rows[:, 5] ** 3
        return rows * [1, 1, 1, 1, 1.03, 1]

    fit(write_csv(tmp_path / "a.csv", distorted(drive(30.0))), tmp_path / "car.model")
    other = write_csv(tmp_path / "b.csv", distorted(drive(10.0, phase=0.3)))
    summary = validate(tmp_path / "car.model", other, tmp_path)
    assert summary["position_rmse_m"] < 0.05


def test_a_straight_drive_gives_a_model_that_is_unsure_of_bends(tmp_path):
    times = 0.05 * np.arange(200)
    rows = np.column_stack([times, 5 * times, 0 * times, 0 * times, 5 + 0 * times, 0 * times])
    model = fit(write_csv(tmp_path / "log.csv", rows), tmp_path / "car.model")
    assert model.delay + model.handling.steer_lag < 0.02
    assert abs(model.handling.wheelbase_error) < 0.01
    assert model.belief.std[Handling._fields.index("ratio_error")] > 0.1
    assert (model.gp.std([5, 0.3, 2.7, 0]) > 3 * model.gp.std([5, 0, 0, 0])).all()


@pytest.mark.long(quick=1)
@pytest.mark.skipif(not SHARED.is_dir(), reason=f"no real log: {SHARED} is absent")
@pytest.mark.parametrize(
    ("fitted", "checked", "nominal", "in_band"),
    [("0:0.7", "0.7:1", 0.118, 0.95), ("0.3:1", "0:0.3", 0.304, 0.6)],
)
def test_a_real_car(fitted, checked, nominal, in_band, tmp_path):
    log, model = SHARED / "genesis_fast_lap.csv", tmp_path / "car.model"
    assert gpmpc("fit", log, "--part", fitted, "--lf", 1.5213, "--lr", 1.4987, "--out", model) == 0
    summary = validate(model, log, tmp_path, "--part", checked)
    assert summary["nominal_position_rmse_m"] == pytest.approx(nominal, abs=5e-4)
    assert summary["position_rmse_m"] <= 0.6 * summary["nominal_position_rmse_m"]
    assert min(summary["coverage"].values()) >= in_band
    assert summary["sample_coverage"] >= 0.8
    assert summary["sample_width_m"] <= 6 * summary["position_rmse_m"]


def standing(folder):
    return write_csv(folder / "log.csv", ROWS * [1, 0, 0, 0, 0, 0]), "no motion"


def brief(folder):
    return write_csv(folder / "log.csv", ROWS[:100]), "too little motion: 2.0 s"


def oversize(folder):
    with (folder / "log.csv").open("wb") as file:
        file.truncate(csv_log.MAX_BYTES + 10**6)
    return folder / "log.csv", "201 MB is above the limit of 200 MB"


def missing(folder):
    return folder / "log.csv", "no such file"


def cut_off(folder, storage):
    bag = write_bag(folder / "bag", ROWS[:400], storage)
    (file,) = (each for each in bag.iterdir() if each.suffix != ".yaml")
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    return bag, "cut off"


def cut_off_mcap(folder):
    return cut_off(folder, "MCAP")


def cut_off_sqlite(folder):
    return cut_off(folder, "SQLITE3")


def never_closed(folder):
    bag = write_bag(folder / "bag", ROWS[:10])
    (bag / "metadata.yaml").unlink()
    return bag, "ros2 bag reindex"


@pytest.mark.parametrize(
    "make", [standing, brief, oversize, missing, cut_off_mcap, cut_off_sqlite, never_closed]
)
def test_a_bad_log_gets_one_line_and_leaves_the_model_whole(make, tmp_path, capsys):
    log, cause = make(tmp_path)
    model = shutil.copy(VERSION_1, tmp_path / "car.model")
    assert gpmpc("fit", log, *GEOMETRY, "--out", model) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(log) in line and cause in line
    assert model.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--lf", "nan"), "--lf: expected a number"),
        (("--lf", 0, "--lr", 0), "at least 0.05 m"),
        (("--period", 0.5), "--period: expected a number from 0.01 to 0.2"),
        (("--part", "70"), "expected FROM:TO"),
        (("--column", "pitch=2"), "expected KEY=NAME"),
        (("--out", "log.csv"), "would replace this log"),
        (("--out", "."), "is a folder"),
    ],
)
def test_bad_arguments_are_named(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = write_csv(tmp_path / "log.csv", ROWS)
    assert gpmpc("fit", log, *GEOMETRY, "--out", "car.model", *arguments) == 2
    assert cause in capsys.readouterr().err
    assert log.read_text() == csv_text(ROWS)
