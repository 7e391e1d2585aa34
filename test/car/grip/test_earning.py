"""Earning grip in the closed loop, on a car in MuJoCo and on CommonRoad's."""

import math
from dataclasses import replace

import numpy as np
import pytest
from road_driving import DT, Drive, shipped, xy

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.analysis.plots import plot_run
from sampling_gpmpc_ros.navigation.roads.circuit import circuit
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car
from sampling_gpmpc_ros.vehicles.car.simulated.engine import EngineCar

pytest.importorskip("mujoco")

RACER = {**shipped("f1tenth_race"), "line": "centre", "road_width": 1.8, "speed_lag": 0.0}
RACER.update({"plant.delay": 0.02, "plant.position_noise": 0.005, "plant.yaw_noise": 0.005})
OVAL = xy([6 * np.cos(angle) + 2.5j * np.sin(angle) for angle in np.linspace(0, 2 * np.pi, 80)])


@pytest.mark.parametrize("wheelbase", [0.33, 2.8])
def test_the_engine_s_car_rolls_as_a_bicycle_until_its_tyres_let_go(wheelbase):
    def circling(lateral):
        car, steer = EngineCar(wheelbase, 0.0, 0.5, all_wheel=True), 0.2
        state = np.array([0, 0, 0, math.sqrt(lateral * wheelbase / math.tan(steer))])
        before = state = car.advance(state, lambda _: steer, 0.0, 0.5 * math.sqrt(wheelbase))
        state = car.advance(state, lambda _: steer, 0.0, 0.1)
        return state[3] * (state[2] - before[2]) / 0.1, state[3] ** 2 * math.tan(steer) / wheelbase

    turning, asked = circling(2.0)
    assert turning == pytest.approx(asked, rel=0.05)
    turning, asked = circling(9.0)
    assert turning == pytest.approx(0.5 * 9.81, rel=0.15) and asked > 7


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("driven_share", [0.5, 1.0])
def test_a_lap_in_the_engine_finds_the_grip_and_stays_on_the_road(driven_share, tmp_path):
    np.savetxt(tmp_path / "track.csv", circuit(0.6), delimiter=",")
    values = {"plant.model": "engine", "plant.grip": 0.45, "driven_share": driven_share}
    values.update(track=str(tmp_path / "track.csv"), line="fastest")
    scenario = api.make_scenario(api.load_settings("track", {**RACER, **values}))
    run = api.simulate(scenario)
    assert run.succeeded
    _, mean, deviation = run.learned["grip"].T
    assert (mean - 2 * deviation).max() < 1.07 * 0.45
    assert (mean - 2 * deviation)[-1] > 0.8 * 0.45
    marked = replace(run, slippery=[(run.states[:50, :2], 0.3)])
    for name, each in (("plain", replace(run, slippery=[])), ("marked", marked)):
        plot_run(scenario, each, tmp_path / f"{name}.png")
    assert (tmp_path / "plain.png").read_bytes() != (tmp_path / "marked.png").read_bytes()


@pytest.mark.long
def test_a_wet_bend_is_remembered_and_the_other_is_taken_at_full_pace(tmp_path):
    values = {**RACER, "known": False, "samples": 20, "plant.model": "engine"}
    drive = Drive(OVAL, (6, 0, np.pi / 2, 0), learned_model=str(tmp_path / "m"), **values)
    frictions = drive.plant._engine._model.geom_friction

    def wet_on_the_left(drive):
        frictions[:, 0] = 0.45 if drive.state[0] < -3 else 1.0

    drive.run(60, wet_on_the_left).driver.close()
    assert drive.edge > 0
    x, speeds = np.array(drive.states[-300:])[:, [0, 3]].T
    assert speeds[x < -5].min() < 0.85 * speeds[x > 5].min()
    trail, friction = min(drive.driver.slippery_places(), key=lambda each: each[1])
    assert trail[:, 0].min() < -5 and friction == pytest.approx(0.45, rel=0.15)
    again = Drive(OVAL, model=str(tmp_path / "m"), **values).driver
    assert friction == pytest.approx(min(each for _, each in again.slippery_places()), rel=1e-3)
    assert load_car(tmp_path / "m").grip.shown > 0.65 * 9.81


def test_a_stop_counts_only_on_the_braking_that_was_shown():
    values = {"known": False, "plant_model": "engine", "plant_grip": 0.35, "max_brake": 9.0}
    drive = Drive(start=(0, 0, 0, 14), brake_share=0.9, max_speed=14, **values)
    drive.see([70, 0, 1, 6, 0])
    assert drive.run(12).state[3] < 0.1 and drive.gap > 0


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("fault, wider", [("wander", 1.3), ("hops", 1.05)])
def test_a_pose_that_wanders_or_hops_is_no_slide_but_widens_the_samples(fault, wider):
    values = {**RACER, "known": False, "samples": 20, "plant.model": "dynamic", "max_speed": 3.0}
    plain, drive = (Drive(OVAL, (6, 0, np.pi / 2, 0), **values) for _ in range(2))
    random, error, measure = np.random.default_rng(0), np.zeros(4), drive.plant.measure

    def measured():
        if fault == "wander":
            error[:3] = 0.89 * error[:3] + 0.46 * 0.03 * random.normal(0, [1, 1, 1 / 3])
        elif round(drive.time / DT) % 15 == 14:
            error[:2] = random.choice([-0.03, 0.03], 2)
        return measure() + error

    drive.plant.measure = measured
    assert drive.run(15).outcomes == {"ok"} and not drive.driver.slippery_places()
    spreads = [each.driver._grip.corrections.spread for each in (plain.run(15), drive)]
    assert spreads[1] > wider * spreads[0]
