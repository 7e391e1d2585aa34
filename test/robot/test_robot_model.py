"""A robot's equations, its model file, and `gpmpc fit` and `validate` on its logs."""

import json
import re

import numpy as np
import pytest
from learning_drives import VERSION_1, gpmpc
from robot_driving import DT, Errand, Wheels, poses
from rosbags.rosbag2 import Writer
from scipy.integrate import solve_ivp

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.learning.equations import Dynamics, Piece
from sampling_gpmpc_ros.logs.bag_log import known_types
from sampling_gpmpc_ros.logs.reading import Choices, read_logs
from sampling_gpmpc_ros.vehicles.differential.model import UPSETS, Response, robot_equations
from sampling_gpmpc_ros.vehicles.differential.robot_file import load_robot

HEADER = "t,x,y,yaw,v,cmd_speed,cmd_yaw_rate"


@pytest.mark.parametrize("late", [0.0, 0.1])
def test_a_step_is_the_solution_of_its_differential_equation(late):
    robot, twist = Response(0.9, 0.7, 0.5, 1.0, 0.1, 0.05, 0.04), np.array([1.0, -2.0])
    state, (speed_lag, yaw_lag) = np.array([1, 2, 0.5, 0.6, 0.8, 0, 0]), np.add(robot.lags, late)

    def rates(_, x):
        velocity = (x[3] - 1j * (0.05 + 0.04 * x[3]) * x[4]) * np.exp(1j * x[2])
        following = (0.9 * twist[0] - x[3]) / speed_lag, (0.7 * twist[1] + 0.1 - x[4]) / yaw_lag
        return velocity.real, velocity.imag, x[4], *following

    numbers, piece = np.append(robot, np.zeros(len(UPSETS))), Piece(DT, twist, np.array([late]))
    after = Dynamics(robot_equations(DT)).step(state, numbers, piece, np.zeros(2))
    np.testing.assert_allclose(
        after[:5], solve_ivp(rates, (0, DT), state[:5], rtol=1e-9).y[:, -1], atol=1e-4
    )


def driven(seed, seconds=25):
    """A log of joystick-like commands, forwards, backwards and on the spot."""
    wheels, random, rows = Wheels(delay=0.12, lag=0.2, skid=1.4), np.random.default_rng(seed), []
    for step in range(round(seconds / DT)):
        if step % 16 == 0:
            twist = random.uniform([-0.5, -2], [1.2, 2]) * (random.random(2) > 0.2)
        rows.append([step * DT, *(wheels.state + random.normal(0, 0.001, 4)), *twist])
        wheels.step(*twist)
    return np.array(rows)


def saved(path, rows, header=HEADER):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def test_a_fitted_model_predicts_another_log_and_drives(tmp_path):
    model, log = tmp_path / "robot.model", saved(tmp_path / "a.csv", driven(0))
    assert gpmpc("fit", log, "--motion-model", "differential", "--out", model) == 0
    lessons, delay = load_robot(model)
    robot = Response(*lessons.numbers.mean)
    assert (delay, *robot.lags) == pytest.approx((0.12, 0.2, 0.2), abs=0.03)
    assert robot[:2] == pytest.approx((1, 1 / 1.4), abs=0.06)
    assert (
        gpmpc("validate", model, saved(tmp_path / "b.csv", driven(1, 10)), "--out", tmp_path) == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["position_rmse_m"] < 0.15 * summary["nominal_position_rmse_m"]
    assert summary["sample_coverage"] > 0.8 and min(summary["coverage"].values()) > 0.9
    errand = Errand(poses(0, 2, yaw=1), Wheels(delay=0.12, lag=0.2, skid=1.4), model=str(model))
    assert errand.finish().arrived and "mismatch" not in {each.outcome for each in errand.commands}


def test_what_it_learns_while_driving_is_saved_and_fits_no_other_kind(tmp_path):
    file = str(tmp_path / "robot.model")
    errand = Errand(poses(0, 3, 3 + 3j), Wheels(skid=1.5), learned_model=file).run(5)
    errand.driver.close()
    again = Errand(poses(0, 1), model=file, period=0.1, car_length=0.8).driver.learned()
    assert again["yaw_gain"][0] == pytest.approx(1 / 1.5, abs=0.12) and again["yaw_gain"][1] < 0.1
    for name, values in (("track", {"model": file}), ("pendulum", {"model": file})):
        with pytest.raises(api.InputError, match="robot"):
            api.Driver(api.load_settings(name, values))
    with pytest.raises(api.InputError, match="a car's"):
        Errand(poses(0, 1), model=str(VERSION_1))


@pytest.mark.parametrize(
    ("scale", "header", "flags", "words"),
    [
        (1, HEADER, [], "--motion-model"),
        (1, HEADER.replace("cmd_yaw_rate", "steer"), ["--motion-model=differential"], "yaw_rate"),
        ([1, 1, 1, 1, 1, 1, 57.3], HEADER, ["--motion-model=differential"], "rad/s"),
        ([1, 1, 1, 1, 1, 1, -1], HEADER, ["--motion-model=differential"], "left positive"),
    ],
)
def test_a_log_that_is_of_no_use_is_refused_with_the_cause(
    tmp_path, capsys, scale, header, flags, words
):
    log = saved(tmp_path / "log.csv", driven(0, 10) * scale, header)
    assert gpmpc("fit", log, *flags, "--out", tmp_path / "robot.model") == 2
    assert words in capsys.readouterr().err


def test_a_bag_with_plain_twists_gives_the_log_of_the_csv(tmp_path):
    rows, store = driven(0, 6), known_types()

    def made(kind, *fields):
        return store.types[f"geometry_msgs/msg/{kind}"](*fields)

    def twist(speed, yaw_rate):
        return made("Twist", made("Vector3", speed, 0.0, 0.0), made("Vector3", 0.0, 0.0, yaw_rate))

    kinds = {"/odom": "nav_msgs/msg/Odometry", "/cmd_vel": "geometry_msgs/msg/Twist"}
    with Writer(tmp_path / "bag", version=8) as bag:
        topics = [bag.add_connection(*each, typestore=store) for each in kinds.items()]
        for t, x, y, yaw, v, *sent in rows:
            time, turn = (
                round(1e9 * (t + 1)),
                made("Quaternion", 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2)),
            )
            stamp = store.types["builtin_interfaces/msg/Time"](*divmod(time, 10**9))
            pose = made(
                "PoseWithCovariance", made("Pose", made("Point", x, y, 0.0), turn), np.zeros(36)
            )
            header = store.types["std_msgs/msg/Header"](stamp, "odom")
            odometry = store.types[kinds["/odom"]](
                header, "", pose, made("TwistWithCovariance", twist(v, 0.0), np.zeros(36))
            )
            for topic, message in zip(topics, (odometry, twist(*sent)), strict=True):
                bag.write(topic, time, store.serialize_cdr(message, topic.msgtype))
    (log,) = read_logs([tmp_path / "bag"], 0.2, Choices(robot=True))
    np.testing.assert_allclose(log.commands.values, rows[:, 5:])
    np.testing.assert_allclose(log.speed.values[:, 0], rows[:, 4])


def simulate_slow_log(gains, speed=0.07, pose_noise=0.001, seed=0):
    """Return 10 s of rows for each of the speed `gains`. The speed's noise is 0.025 m/s."""
    wheels, random, rows = Wheels(), np.random.default_rng(seed), []
    noise = [pose_noise, pose_noise, 0.003, 0.025]
    for step, gain in enumerate(np.repeat(gains, round(10 / DT))):
        if step % 40 == 0:
            twist = speed * random.uniform(0.9, 1.1), random.choice([-0.3, 0.0, 0.0, 0.3])
        rows.append([step * DT, *random.normal(wheels.state, noise), *twist])
        wheels.step(gain * twist[0], twist[1])
    return np.array(rows)


def fit_rows(rows, tmp_path, capsys):
    """Return the seconds used, the speed gain's mean and deviation, and the notes, as printed."""
    log_path, model_path = saved(tmp_path / "log.csv", rows), tmp_path / "robot.model"
    assert gpmpc("fit", log_path, "--motion-model", "differential", "--out", model_path) == 0
    output, notes = capsys.readouterr()
    numbers = re.search(r"from (\d+) s.*speed_gain: (\S+) ± (\S+)", output, re.DOTALL).groups()
    return *map(float, numbers), notes


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("seed", range(8))
def test_a_slow_log_is_used_whole_and_its_gain_is_within_the_deviation(seed, tmp_path, capsys):
    gain = np.random.default_rng(seed).uniform(0.8, 1.1)
    rows = simulate_slow_log([gain] * 4, pose_noise=[0.001, 0.01][seed % 2], seed=seed)
    seconds, mean, deviation, _ = fit_rows(rows, tmp_path, capsys)
    assert seconds >= 38
    assert abs(mean - gain) < 2.5 * deviation < 2.5 * 0.08  # the prior's deviation


def test_the_end_of_a_log_counts_no_more_than_the_rest(tmp_path, capsys):
    gains = [0.9] * 5 + [1.15]
    _, mean, deviation, _ = fit_rows(simulate_slow_log(gains, speed=0.4), tmp_path, capsys)
    assert mean == pytest.approx(np.mean(gains), abs=0.07)
    assert deviation > np.std(gains) / 2


def test_each_part_that_is_left_out_is_reported(tmp_path, capsys):
    rows = simulate_slow_log([1.0, 1.0], speed=0.2)
    standing = np.tile(rows[-1] * [1, 1, 1, 1, 0, 0, 0], (200, 1))
    standing[:, 0] += DT * np.arange(1, 201)
    rows = np.vstack([rows[:100], rows[200:], standing])
    seconds, _, _, notes = fit_rows(rows, tmp_path, capsys)
    pattern = r"of (\S+) s, left out (\S+) s below 0.03 m/s, (\S+) s of gaps and jumps"
    total, slow, gaps = map(float, re.search(pattern, notes).groups())
    assert (total, slow, gaps) == pytest.approx((30, 10, 5), abs=0.5)
    assert seconds + slow + gaps == pytest.approx(total, abs=0.7)


def test_a_slow_log_in_wrong_units_is_refused(tmp_path, capsys):
    log_path = saved(tmp_path / "log.csv", simulate_slow_log([1.0] * 2) * [1, 100, 100, 1, 1, 1, 1])
    arguments = ("--motion-model", "differential", "--out", tmp_path / "robot.model")
    assert gpmpc("fit", log_path, *arguments) == 2
    assert "times as fast as v says" in capsys.readouterr().err


def test_a_slow_log_drops_poses_that_the_logger_repeats(tmp_path):
    rows = simulate_slow_log([1.0])
    rows[1::2, 1:4], rows[:, 4] = rows[::2, 1:4], 0.07
    (log,) = read_logs([saved(tmp_path / "log.csv", rows)], 0.2, Choices(robot=True))
    np.testing.assert_allclose(log.pose.times, rows[::2, 0])
