"""The road driver with late, noisy, jumping or missing states, and while it is retuned."""

import numpy as np
import pytest
from road_driving import DT, Drive, circle, known_car, measure_steady_offset, xy

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.loop.delay import SHORTEST_PIECE, SentCommands
from sampling_gpmpc_ros.settings.loading import updated
from sampling_gpmpc_ros.vehicles.car.model.car_file import save_car

_X = np.arange(0, 200.0)
WAVES = xy(_X + 3j * (1 - np.cos(_X / 10)))


@pytest.mark.parametrize("exact", [False, True])
def test_a_prediction_integrates_each_command_over_the_time_that_it_acts(exact):
    random = np.random.default_rng(0)
    for delay, age in random.uniform(0, 0.4, (20, 2)):
        times, values = np.cumsum(random.uniform(0.03, 0.09, 30)), random.normal(size=30)
        sent = SentCommands(DT, delay, Piece(DT, np.zeros(1), []), exact)
        for time, value in zip(times, values, strict=True):
            sent.add(time, Piece(DT, np.array([value]), []))
        now = times[-1] + DT
        acting = np.diff(np.clip([*times + delay, np.inf], now - age, now + delay))
        pieces = sent.pieces(now - age, now + delay)
        assert max(piece.duration for piece in pieces) <= (1 + SHORTEST_PIECE) * DT
        rolled = sum(piece.duration * piece.input[0] for piece in pieces)
        # Where the model takes any step, a sliver of a command goes to its neighbour.
        slivers = 4 * SHORTEST_PIECE * DT * exact
        assert rolled == pytest.approx(acting @ values, abs=1e-5 + slivers)


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(
    ("name", "value"), [("delay", 0.1), ("delay", 0.21), ("delay", 0.45), ("steer_lag", 0.25)]
)
def test_stated_delay_or_lag_costs_far_less_than_unstated(name, value):
    start, plant = (0, 0, 0, 10), {f"plant_{name}": value, "max_speed": 10}
    stated, unstated = (Drive(WAVES, start, **plant, **more) for more in ({name: value}, {}))
    errors = [np.abs(drive.run(8).offsets[60:]).max() for drive in (stated, unstated)]
    assert errors[0] < min(0.06, 0.5 * errors[1])


def test_an_old_state_is_rolled_forward_by_its_age():
    def error(told):
        drive = Drive(WAVES, (0, 0, 0, 10), max_speed=10).run(1)
        for step in range(100):
            late = 2 + step % 2
            drive.driver.prepare()
            drive.apply(
                drive.driver.feedback(drive.states[-1 - late], drive.time, told * late * DT)
            )
        return np.abs(drive.offsets[50:]).max()

    assert error(True) < min(0.06, 0.5 * error(False))


def test_noise_neither_shakes_the_steering_nor_passes_for_a_jump():
    noise = {"plant_position_noise": 0.1, "plant_yaw_noise": 0.01, "plant_speed_noise": 0.2}
    drive = Drive(WAVES, plant_model="dynamic", **noise).run(10)
    assert drive.outcomes == {"ok"}
    assert drive.error < 0.35
    assert np.abs(np.diff(drive.inputs[:, 0])).mean() < 0.015


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("jump", [(0, 3, 0), (0, 5, 0), (40, 0, 0), (-20, 0, 0), (0, 0, 0.6)])
def test_a_pose_jump_is_reported_and_corrected_within_the_grip(jump):
    drive = Drive(start=(30, 0, 0, 15), plant_model="dynamic").run(0.5)
    drive.plant.state[:3] += jump
    assert drive.run(0.06).status.startswith("stopping: the pose jumped")
    assert drive.run(7).status == "ok: "
    assert abs(drive.state[1]) < 0.1
    assert drive.lateral_accel < 8.2


def test_a_state_with_nan_is_refused_and_spoils_nothing():
    drive = Drive(circle(30)).run(2)
    with pytest.raises(InputError, match="state"):
        drive.driver.feedback(np.array([0, np.nan, 0, 5]), drive.time)
    assert drive.run(1).outcomes == {"ok"}


def test_without_states_the_car_brakes_with_the_steering_held_and_then_resumes():
    drive = Drive(circle(30)).run(5)
    steer = drive.last[0]
    for _ in range(45):
        drive.apply(drive.driver.stop("no state", drive.time))
    assert (drive.inputs[-45:, 0] == steer).all()
    assert drive.state[3] == 0
    drive.driver.reset(drive.plant.measure(), drive.time)
    assert drive.run(3).state[3] > 6
    assert drive.error < 0.15


def test_skipped_steps_follow_the_last_plan_and_then_brake():
    drive = Drive(WAVES, (0, 0, 0, 8), max_speed=8).run(2)
    for _ in range(10):
        drive.apply(drive.driver.skip(drive.time))
    assert drive.status.startswith("fallback_plan")
    assert drive.run(1).status == "ok: "
    assert drive.error < 0.1
    for _ in range(50):
        drive.apply(drive.driver.skip(drive.time))
    assert drive.state[3] == 0


@pytest.mark.parametrize("values", [{}, {"steer_lag": 0.2, "delay": 0.1}])
def test_activation_in_a_bend_continues_the_steering(values):
    steer, slip = np.arctan(2.843 / np.sqrt(30**2 - 1.738**2)), np.arcsin(1.738 / 30)
    drive = Drive(circle(30), (0, 0, -slip, 10), (steer, 0), **values).run(0.3)
    assert drive.outcomes == {"ok"}
    assert drive.inputs[:, 0] == pytest.approx(steer, abs=0.01)


def test_activation_with_the_wheels_turned_off_a_straight_road_unwinds_them():
    drive = Drive(start=(0, 0, 0, 8), applied=(0.3, 0)).run(4)
    assert drive.outcomes == {"ok"}
    assert drive.offsets[-1] == pytest.approx(measure_steady_offset(), abs=0.03)


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
def test_a_standing_car_stands_in_every_sample_and_a_moving_one_spreads(sampler):
    drive = Drive(start=(7, 0.5, 0.1, 0), applied=(0.3, 0), max_speed=0, sampler=sampler).run(1)
    assert np.abs(drive.driver.plan.states[..., :4] - [7, 0.5, 0.1, 0]).max() < 2e-3
    assert np.ptp(drive.driver.plan.states[..., :4], axis=0).max() < 1e-4
    assert list(drive.state) == [7, 0.5, 0.1, 0]
    drive.driver.retune(updated(drive.settings, {"max_speed": 10}))
    assert np.ptp(drive.run(3).driver.plan.states[:, -1, 1]) > 0.02


@pytest.mark.parametrize(
    ("changes", "speed"),
    [({"max_speed": 0}, 0), ({"max_speed": 3}, 3), ({"max_lateral_accel": 1.2}, 6)],
)
def test_a_lower_limit_slows_the_car_along_its_line(changes, speed):
    drive = Drive(circle(30)).run(5)
    drive.driver.retune(updated(drive.settings, changes))
    assert drive.run(4).state[3] == pytest.approx(speed, abs=0.1)
    assert drive.error < 0.1


def test_lowered_bounds_hold_from_the_next_command_on():
    drive = Drive(circle(30), start=(0, 0, 0, 5)).run(1)
    drive.driver.prepare()
    drive.driver.retune(updated(drive.settings, {"max_steer": 0.05, "max_accel": 0.5}))
    assert (drive.run(0.06).last <= [0.05, 0.5]).all()
    drive.run_to_rest(8)
    assert "the path turns more tightly than the car can" in drive.status


def test_a_weight_acts_at_once_and_a_change_with_one_bad_value_not_at_all():
    plain, refused, eager = drives = [Drive(start=(0, 1, 0, 10)).run(0.06) for _ in range(3)]
    with pytest.raises(InputError, match="max_jerk"):
        refused.driver.retune(updated(refused.settings, {"lateral_weight": 900, "max_jerk": -1}))
    eager.driver.retune(updated(eager.settings, {"lateral_weight": 900}))
    for drive in drives:
        drive.run(0.8)
    assert refused.inputs == pytest.approx(plain.inputs)
    assert eager.offsets[-1] < 0.7 * plain.offsets[-1]


def test_a_margin_that_cannot_be_kept_does_not_raise_the_speed():
    drive = Drive(circle(30)).run(5)
    drive.driver.retune(updated(drive.settings, {"margin": 3.0}))
    assert drive.run(4).speeds.max() < 1.03 * np.sqrt(4 * 30)
    drive.driver.retune(updated(drive.settings, {"margin": 3.5}))
    assert "narrower than car_width plus twice the margin" in drive.run_to_rest(4).status
    assert drive.state[3] == 0


def test_another_model_takes_over_in_a_bend_without_a_jolt(tmp_path):
    drive = Drive(circle(30)).run(5)
    save_car(known_car(updated(drive.settings, {"steer_lag": 0.05})), tmp_path / "lag.model")
    save_car(known_car(drive.settings), tmp_path / "plain.model")
    for name, lag in (("lag.model", 0.05), ("plain.model", 0.0)):
        drive.driver.load_model(updated(drive.settings, {"model": str(tmp_path / name)}))()
        assert drive.run(0.6).driver.learned()["steer_lag"][0] == lag
    assert drive.outcomes == {"ok"}
    assert np.ptp(drive.inputs[-22:, 0]) < 0.01


def test_a_state_outside_the_model_s_range_is_named():
    assert Drive(start=(0, 0, 0, 10)).run(0.06).driver.outside_data() == ""
    assert Drive(start=(0, 0, 0, 90)).run(0.06).driver.outside_data().startswith("v = ")
