"""Scenario `track` as `gpmpc` runs it."""

import json
from pathlib import Path

import numpy as np
import pytest
from road_driving import circle

from sampling_gpmpc_ros.analysis.simulation import simulate, summarise
from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

ROOT = Path(__file__).parents[2]
NORISRING = ROOT.parent / "shared" / "data" / "Norisring.csv"
real_track = pytest.mark.skipif(not NORISRING.exists(), reason=f"{NORISRING} is absent")


def lap(name="track", **values):
    scenario = make_scenario(load_settings(name, values))
    run = simulate(scenario)
    return run, summarise(scenario, run)


def saved(folder, rows):
    np.savetxt(folder / "track.csv", rows, delimiter=",")
    return str(folder / "track.csv")


@pytest.mark.long
@real_track
def test_the_first_hairpin_of_a_real_track_with_tyres_and_a_delay():
    delay = 0.24
    plant = {"plant.model": "dynamic", "plant.delay": delay}
    run, summary = lap(track=str(NORISRING), max_speed=20, delay=delay, steps=700, **plant)
    assert not run.violations and np.ptp(run.states[:, 2]) > 2.5
    assert summary["mean_speed_m_s"] > 12
    assert summary["centre_line_rms_m"] < 0.3


@pytest.mark.long
@pytest.mark.parametrize("speed", [2, 10])
def test_the_same_weights_hold_the_line_at_low_speeds(speed):
    run, summary = lap(max_speed=speed, steps=300, samples=5, **{"plant.model": "dynamic"})
    assert set(run.outcomes) == {"ok"}
    assert run.states[:, 3].max() == pytest.approx(speed, rel=0.01)
    assert summary["centre_line_max_m"] < 0.2


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(
    ("name", "values", "error"),
    [
        ("track", {"sampler": "pathwise"}, 0.05),
        ("full_size", {"max_speed": 15, "risk": 0.0}, 0.15),
        ("one_tenth", {"max_speed": 4}, 0.05),
    ],
)
def test_each_shipped_file_drives_a_lap_from_rest(name, values, error):
    run, summary = lap(ROOT / "config" / f"{name}.yaml", **values)
    assert run.succeeded
    assert not run.states[0, [0, 1, 3]].any()
    assert summary["centre_line_rms_m"] < error
    assert summary["lap_time_s"] == pytest.approx(0.06 * len(run.times))


def test_unequal_widths_keep_the_whole_body_off_the_near_edge(tmp_path):
    rows = [[x, 0, 0.5 if 30 <= x <= 45 else 3, 4] for x in range(0, 75, 5)]
    run, _ = lap(track=saved(tmp_path, np.array(rows) + 0.001), max_speed=8, samples=5)
    assert run.succeeded
    assert np.interp(38, *run.states[:, :2].T) > 0.9 - 0.5 + 0.2


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(("width", "status"), [(1, 0), (6, 1)])
def test_the_obstacles_parameter_is_passed_or_waited_at(tmp_path, width, status):
    values = [f"track={saved(tmp_path, [[0.5, 0], [60, 0]])}", f"obstacles=30,0,1,{width},0"]
    flags = [f"--set={each}" for each in (*values, "steps=250", "samples=5")]
    assert main(["simulate", "track", *flags, "--out", str(tmp_path)]) == status
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["margins"]["obstacle"] > 0.15
    assert summary["final_state"]["v"] < 0.05
    assert ("no room to pass" in summary["last_reason"]) == bool(status)


def test_true_system_picks_a_car_of_its_own_that_does_not_reverse():
    def end(number):
        plant = make_scenario(load_settings("track", {"true_system": number})).make_plant()
        for accel in [3.0] * 30 + [-6.0] * 20:
            plant.step(np.array([0.1, accel]))
        at_rest = plant.state
        plant.step(np.array([0.1, -6.0]))
        assert plant.state == pytest.approx(at_rest, abs=1e-9)
        return at_rest

    exact, first, again, second = map(end, (0, 1, 1, 2))
    assert list(first) == list(again)
    for one, other in ((exact, first), (first, second)):
        assert 0.005 < np.linalg.norm(one - other) < np.linalg.norm(exact)


@pytest.mark.long
def test_a_drawn_car_with_steering_lag_completes_its_lap(tmp_path):
    run, _ = lap(track=saved(tmp_path, circle(15)), true_system=3, steer_lag=0.1, samples=5)
    assert run.succeeded
