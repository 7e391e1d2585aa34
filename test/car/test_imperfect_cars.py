"""Cars whose odometry lies, or that do not do as they are commanded."""

from collections import deque

import numpy as np
import pytest
from road_driving import DT, Drive, circle, shipped, xy

from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car


class Imperfect(Drive):
    """`measured` alters each state, and `pushed` gives the acceleration for a command."""

    def __init__(self, name, path, measured=None, pushed=None, **values):
        super().__init__(
            path, **{"known": False, **shipped(name), "plant.model": "kinematic", **values}
        )
        measure, step = self.plant.measure, self.plant.step
        if measured:
            self.plant.measure = lambda: measured(measure())
        if pushed:
            self.plant.step = lambda u, _: step(np.array([u[0], pushed(self.sent, self.state[3])]))

    def apply(self, command):
        self.sent = command
        super().apply(command)


def speed_control(rising, falling=None, deadband=0.0):
    """A drive that follows the target speed with these time constants."""

    def pushed(command, speed):
        lack = command.speed * (command.speed >= deadband) - speed
        return lack * (1 - np.exp(-DT / (rising if lack > 0 else falling or rising))) / DT

    return pushed


TWISTS = {
    "zero": lambda state: state * [1, 1, 1, 0],
    "wrong sign": lambda state: state * [1, 1, 1, -1],
    "too small": lambda state: state * [1, 1, 1, 0.3],
    "world frame": lambda state: state * [1, 1, 1, np.cos(state[2])],
}


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("pushed", [None, speed_control(0.4)], ids=["accel", "speed"])
@pytest.mark.parametrize("twist", TWISTS)
def test_a_speed_that_reads_too_low_gives_way_to_the_pose(twist, pushed):
    drive = Imperfect("full_size", circle(8), TWISTS[twist], pushed).run(15)
    assert drive.speeds.max() < 1.5 * drive.settings.max_speed
    assert drive.speeds[-50:].min() > 0.75 * drive.settings.max_speed
    assert drive.status.startswith("mismatch: the odometry's speed is")


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("pushed", [None, speed_control(0.15)], ids=["accel", "speed"])
@pytest.mark.parametrize(
    "measured",
    [lambda state: state * [1, 1, 1, 3.6], lambda state: state * [0, 0, 0, 1]],
    ids=["km/h", "frozen pose"],
)
def test_a_speed_that_the_pose_does_not_bear_out_stops_the_car(measured, pushed):
    drive = Imperfect("one_tenth", xy([0, 50]), measured, pushed).run(10)
    assert drive.speeds.max() < 1.2 * drive.settings.max_speed
    stopping = [each.reason.startswith("the odometry's speed is") for each in drive.commands]
    assert np.sum(stopping) * DT > 2 + 4  # the waits after the first and the second fault [s]
    assert drive.state[0] < 2.5


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("slope", [0.05, 0.15])
def test_downhill_the_car_comes_to_rest_before_a_barrier_and_stays(slope):
    drive = Imperfect("full_size", xy([0, 60]), pushed=lambda u, _: u.input[1] + 9.81 * slope)
    drive.see([25, 0, 0.5, 5, 0])
    drive.run(16)
    assert drive.speeds.max() < 1.3 * drive.settings.max_speed
    assert not drive.speeds[-30:].any()
    assert drive.gap > 0.3 and drive.status.startswith("blocked")


def test_a_twist_that_is_a_rolling_mean_stops_nothing():
    speeds = deque([0.0] * 7, maxlen=7)

    def measured(state):
        speeds.append(state[3])
        return np.append(state[:3], np.mean(speeds))

    drive = Imperfect("one_tenth", xy([0, 2]), measured, speed_control(0.15), max_speed=2)
    for goal in (2, 4, 6):
        drive.follow(xy([0, goal]))
        assert drive.run(4).state[0] == pytest.approx(goal, abs=0.15)
    assert not any("odometry" in command.reason for command in drive.commands)


def test_uphill_the_car_starts_and_arrives():
    drive = Imperfect("full_size", xy([0, 15]), pushed=lambda u, _: u.input[1] - 0.8).run(16)
    assert drive.state[0] == pytest.approx(15, abs=0.4)


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("deadband, risk", [(0.3, 0), (0.5, 0), (0.8, 0), (0.8, 0.01)])
def test_a_motor_with_a_deadband_starts(deadband, risk):
    pushed = speed_control(0.15, deadband=deadband)
    drive = Imperfect("one_tenth", xy([0, 5]), pushed=pushed, max_accel=1.0, risk=risk)
    drive.run(14 if risk else 10)  # its misses widen the samples, and so slow the last half metre
    assert drive.state[0] == pytest.approx(5, abs=0.3)
    assert max(command.speed for command in drive.commands) <= drive.settings.max_speed


def test_a_car_that_does_not_move_is_not_ok_for_long_and_learns_nothing():
    drive = Imperfect("one_tenth", xy([0, 5]), pushed=lambda *_: 0.0)
    before = drive.driver.learned()
    assert drive.run(3).status == "mismatch: the car does not move, though commanded to"
    assert "ok" not in {command.outcome.value for command in drive.commands[15:]}
    assert drive.driver.learned() == {name: pytest.approx(each) for name, each in before.items()}


@pytest.mark.parametrize("seed_offset", [0, 2])
def test_a_car_that_does_not_steer_is_not_ok_for_long(seed_offset):
    seed = load_settings("track").seed + seed_offset
    drive = Imperfect("one_tenth", circle(4), road_width=4.0, max_speed=2.0, seed=seed)
    step = drive.plant.step
    drive.plant.step = lambda command, _: step(command * [0, 1])
    ok = [command.outcome.value == "ok" for command in drive.run(8).commands]
    assert np.convolve(ok, np.ones(round(1.5 / DT))).max() < round(1.5 / DT)
    assert drive.edge > 0


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(
    "pushed",
    [speed_control(0.2, 0.04), speed_control(0.6), lambda u, _: 0.6 * u.input[1]],
    ids=["sharp brake", "slow speed control", "weak drive"],
)
def test_the_drive_s_response_is_learned_and_the_car_stops_in_time(pushed):
    drive = Imperfect("one_tenth", xy([0, 25]), pushed=pushed, max_speed=4.0)
    drive.see([20, 0, 0.1, 2, 0])
    drive.run(14)
    assert drive.speeds.max() == pytest.approx(4, abs=0.25)
    assert drive.gap > 0.05 and drive.state[0] > 17 and drive.state[3] < 0.01


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("pace", [1.5, 2.5, 4.0])
def test_a_hand_on_the_wheel_teaches_no_delay(pace, tmp_path):
    values = {"max_speed": 3.0, "road_width": 12.0, "learned_model": str(tmp_path / "car.model")}
    drive = Imperfect("one_tenth", circle(5), **values).run(6)
    before, step = drive.driver.learned()["delay"][0], drive.plant.step
    drive.plant.step = lambda u, _: step(np.array([0.066 + 0.1 * np.sin(pace * drive.time), u[1]]))
    drive.run(3).driver.close()
    assert load_car(tmp_path / "car.model").delay == pytest.approx(before, abs=0.011)
    drive.plant.step = step
    assert drive.run(2).driver.learned()["delay"][0] == pytest.approx(before, abs=0.021)
