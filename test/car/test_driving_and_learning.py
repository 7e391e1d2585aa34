"""The closed loop from no model, on CommonRoad's cars."""

import json

import numpy as np
import pytest
from road_driving import DT, Drive, circle, shipped, xy

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.navigation.roads.circuit import circuit
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant

FAST = {
    "known": False,
    "samples": 20,
    "plant_model": "drift",
    "max_speed": 25,
    "max_lateral_accel": 9,
}
BENDS = circuit(2.0)


def test_every_ok_command_is_the_first_input_of_its_plan():
    """Over bends, obstacles, a stop and a new start."""
    drive, checked = Drive(BENDS, known=False, plant_model="dynamic", max_speed=12), 0
    for wall, seconds in ((None, 8), (150, 16), (None, 5)):
        drive.see([*BENDS[40], 1, 1, 0], *([[*BENDS[wall], 6, 6, 0]] if wall else []))
        for _ in range(round(seconds / DT)):
            if (command := drive.run(DT).commands[-1]).outcome is api.Outcome.OK:
                checked += 1
                np.testing.assert_allclose(command.input, drive.driver.plan.inputs[0, 0], atol=1e-6)
    assert checked > 200
    assert drive.speeds[100:].min() == 0 < drive.state[3]
    assert "blocked" in drive.outcomes and drive.gap > 0


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("friction", [1.0, 0.7, 0.4])
def test_the_car_is_careful_at_first_and_then_uses_the_grip_that_there_is(friction):
    drive = Drive(BENDS, plant_grip=friction, **FAST)
    assert drive.driver._body.planned_lateral < 0.35 * 9.81
    drive.run(35)
    mean, deviation = drive.driver.learned()["grip"]
    assert mean - 2 * deviation < 1.05 * friction < mean + 2 * deviation
    assert 0.6 < drive.driver._body.planned_lateral / (1.05 * 9.81 * friction) < 1.0
    assert drive.error < 0.5


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("stated, true", [(0.0, 0.15), (0.0, 0.28), (0.2, 0.0)])
def test_the_car_finds_its_delay_and_keeps_it(stated, true, tmp_path):
    path = tmp_path / "car.model"
    values = {"known": False, "plant_model": "dynamic", "max_speed": 12, "plant_delay": true}
    drive = Drive(BENDS, delay=stated, learned_model=str(path), **values)
    assert drive.driver.learned()["delay"][0] == stated
    assert drive.driver.learned()["delay"][1] > 0.03
    drive.run(30).driver.close()
    delay, deviation = drive.driver.learned()["delay"]
    # In smooth steering a delay and a lag look alike.
    assert delay == pytest.approx(true, abs=0.05) and deviation < 0.03
    assert delay + drive.driver.learned()["steer_lag"][0] == pytest.approx(true, abs=0.03)
    assert drive.error < 0.5
    assert Drive(BENDS, model=str(path), **values).driver.learned()["delay"][0] == delay


def test_a_slide_is_never_ok_and_slows_the_car():
    drive = Drive(circle(25), **FAST).run(12)
    wet = api.load_settings("track", {"plant.model": "drift", "plant.grip": 0.3})
    drive.plant, dry = CarPlant(wet, drive.state, DT), len(drive.commands)
    commands = drive.run(1.5).commands[dry:]
    # The bend needs about 0.6 m/s² more than the tyres give, so the car drifts 0.1 m in 0.6 s.
    alarm_index = next(i for i, each in enumerate(commands) if "than its samples" in each.reason)
    assert alarm_index * DT < 0.6
    assert abs(drive.offsets[dry + alarm_index] - drive.offsets[dry]) < 0.1
    assert "ok" not in {command.outcome.value for command in commands[alarm_index:]}
    assert max(each.input[1] for each in commands if "than its samples" in each.reason) <= 0
    assert drive.speeds[-1] < drive.speeds[dry + alarm_index] - 0.5


def test_the_mean_alone_has_one_sample_and_no_caution():
    drives = [Drive(BENDS, mean_only=each, **FAST).run(0.3) for each in (False, True)]
    assert [len(drive.driver.plan.states) for drive in drives] == [20, 1]
    assert drives[1].driver._body.grip > 1.5 * drives[0].driver._body.grip


def test_what_was_learned_is_saved_and_driving_goes_on_from_it(tmp_path):
    path = tmp_path / "car.model"
    first = Drive(BENDS, learned_model=str(path), **FAST).run(15)
    first.driver.close()
    assert json.loads(path.read_text())["version"] == 3
    assert load_car(path).handling.rear_slip == pytest.approx(
        first.driver.learned()["rear_slip"][0], rel=0.1
    )
    second = Drive(BENDS, model=str(path), **FAST)
    assert second.driver._body.grip == pytest.approx(first.driver._body.grip, rel=0.1)
    assert second.run(15).judge.travelled > 1.03 * first.judge.travelled
    assert second.driver.learned()["steer_ratio"][1] < first.driver.learned()["steer_ratio"][1]


def test_nothing_is_learned_in_the_feedback_phase_from_a_jump_or_across_a_gap():
    drive = Drive(BENDS, known=False, plant_model="dynamic").run(4)
    driver = drive.driver
    for upset in ("none", "jump", "gap"):
        driver.prepare()
        before = driver.learned()
        drive.plant.state[1] += 3.0 * (upset == "jump")
        for _ in range(8 * (upset == "gap")):
            drive.apply(driver.skip(drive.time))
        drive.apply(driver.feedback(drive.plant.measure(), drive.time))
        assert driver.learned() == before
        driver.prepare()
        assert (driver.learned() == before) == (upset != "none")
        drive.run(1)


def pure_pursuit_error(points, settings, speed, lookahead, seconds):
    """The RMS distance from the line of the same car, steered from its rear axle."""
    drive = Drive(points, (0, 0, 0, speed), **settings)
    line, size = points @ [1, 1j], drive.body.wheelbase
    for _ in range(round(seconds / DT)):
        x, y, yaw, v = drive.plant.measure()
        local = (line - complex(x, y)) * np.exp(-1j * yaw) + drive.settings.lr
        ahead = np.roll(local, -np.abs(local).argmin())
        goal = ahead[(np.abs(ahead) > lookahead).argmax()]
        drive.plant.step(np.array([np.arctan(2 * size * goal.imag / abs(goal) ** 2), speed - v]))
        drive.offsets.append(drive.judge.place(drive.state)[0])
    return np.sqrt(np.mean(np.square(drive.offsets)))


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("speed", [1.0, 2.5, 4.0])
def test_the_line_is_held_as_well_as_by_pure_pursuit_or_within_the_sensor_noise(speed):
    """Below the position's noise, the error depends on the draws of the noise and the samples."""
    points = circuit(0.5)
    values = {**shipped("one_tenth"), "max_speed": speed, "max_lateral_accel": 9, "known": False}
    drive = Drive(points, (0, 0, 0, speed), **values).run(12)
    best = min(pure_pursuit_error(points, values, speed, each, 12) for each in (0.4, 0.7, 1.2))
    assert np.sqrt(np.mean(np.square(drive.offsets))) <= max(best, values["plant.position_noise"])


@pytest.mark.long
@pytest.mark.parametrize("period", [0.01, 0.02, 0.06])
def test_a_1_to_43_car_laps_at_2_m_s(period, tmp_path):
    np.savetxt(tmp_path / "track.csv", 1.5 * circuit(0.062), delimiter=",")
    values = {"lf": 0.029, "lr": 0.033, "car_length": 0.11, "car_width": 0.05, "road_width": 0.37}
    values.update(max_speed=2.0, max_steer=0.35, max_steer_rate=15.0, margin=0.01, period=period)
    values.update({"track": str(tmp_path / "track.csv"), "plant.model": "dynamic", "samples": 10})
    run = api.simulate(api.make_scenario(api.load_settings("track", values)))
    assert run.succeeded
    assert run.states[:, 3].max() > 1.95 and run.states[len(run.times) // 2 :, 3].mean() > 1.7


def test_a_full_size_car_laps_with_the_longest_period():
    values = {"period": 0.2, "plant.model": "dynamic"}
    assert api.simulate(api.make_scenario(api.load_settings("track", values))).succeeded


def test_a_tight_circle_is_entered_from_rest():
    drive = Drive(circle(7), known=False, **{**shipped("full_size"), "lf": 1.1, "lr": 1.7}).run(10)
    assert drive.judge.travelled > 15
    assert drive.edge > 0.3


def test_a_released_feedback_gain_of_six_states_still_drives():
    gain = [0, -0.05, -0.5, 0, 0, 0, 0, 0, 0, -1, 0, 0]
    assert Drive(xy([0, 100]), feedback_gain=gain).run(3).state[3] > 6
