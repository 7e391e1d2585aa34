"""The car's known dynamics, against CommonRoad's model and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from learning_drives import LF, LR, drive, stretches, write_csv
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2

from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.bicycle_fit import fit_bicycle
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.fit_report import turning_wheelbase
from sampling_gpmpc_ros.vehicles.car.model.prior import DRIVE, among, grip
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

PRIOR = CarModel.prior(0.06, LF, LR)
TRUE_SLIP = -1 / (parameters_vehicle2().tire.p_ky1 * GRAVITY)


def held(model, speed, steer, steps=300):
    """The last two states with `steer` held."""
    states = [np.array([0, 0, 0, speed, *model.handling.settled(0.0)])]
    for _ in range(steps):
        states.append(model.step(states[-1], [steer, 0.0], np.zeros(3)))
    return states[-2:]


def fitted(tmp_path, rows, prior=PRIOR):
    return fit_bicycle(stretches(write_csv(tmp_path / "log.csv", rows)), prior)


@pytest.mark.parametrize("speed", [0.5, 10.0, 60.0])
def test_a_steady_turn_has_the_textbook_yaw_rate_and_slip(speed):
    model = replace(PRIOR, handling=Handling(rear_slip=0.005, understeer=0.002, steer_lag=0.1))
    before, after = held(model, speed, 0.01)
    curvature = 0.01 / (LF + LR + 0.002 * speed**2)
    turn = after[2] - before[2]
    slip = np.angle(complex(*(after - before)[:2]) * np.exp(-1j * (before[2] + turn / 2)))
    assert turn / 0.06 == pytest.approx(speed * curvature, rel=1e-3)
    assert slip == pytest.approx((LR - 0.005 * speed**2) * curvature, rel=1e-3)


def test_stiff_tyres_give_the_kinematic_bicycle():
    stiff = replace(PRIOR, handling=Handling(rear_slip=1e-9))
    centre = complex(-LR, (LF + LR) / np.tan(0.3))
    yaw = 8 * 20 * 0.06 / abs(centre)
    place = centre * (1 - np.exp(1j * yaw))
    wanted = [place.real, place.imag, yaw, 8]
    np.testing.assert_allclose(held(stiff, 8, 0.3, 20)[1][:4], wanted, atol=1e-2)


def test_the_hidden_states_settle_for_any_car_at_any_speed():
    random = np.random.default_rng(0)
    for size in (0.1, 0.33, 3.0):
        for speed in (0.0, 0.01, 3.0, 30.0):
            slips = dict(zip(("rear_slip", "understeer"), random.uniform(0, 0.02, 2), strict=True))
            model = replace(CarModel.prior(0.06, size, 0.0), handling=Handling(**slips))
            before, after = held(model, min(speed, 40 * size), 0.02)
            np.testing.assert_allclose(after[4:], before[4:], atol=1e-6)


@pytest.mark.parametrize("believed", [0.7, 1.0, 1.3])
def test_the_fit_finds_the_true_geometry_and_tyres(believed, tmp_path):
    model = fitted(tmp_path, drive(), CarModel.prior(0.06, believed * LF, believed * LR))
    assert turning_wheelbase(model) == pytest.approx(LF + LR, rel=0.01)
    assert model.lr + model.handling.lr_error == pytest.approx(LR, rel=0.03)
    assert model.handling.rear_slip == pytest.approx(TRUE_SLIP, rel=0.06)
    assert abs(model.handling.understeer) < 2e-4
    assert model.delay + model.handling.steer_lag < 0.01


@pytest.mark.parametrize(
    ("delay", "lag", "offset"), [(0.0, 0.0, 0.0), (0.13, 0.0, 0.02), (0.4, 0.2, -0.01)]
)
@pytest.mark.parametrize("plant", ["kinematic", "dynamic"])
def test_the_fit_finds_the_steerings_delay_lag_and_offset(plant, delay, lag, offset, tmp_path):
    model = fitted(tmp_path, drive(model=plant, delay=delay, steer_lag=lag, offset=offset))
    assert model.delay == pytest.approx(delay, abs=0.02)
    assert model.handling.steer_lag == pytest.approx(lag, abs=0.02)
    # A log shows the offset in units of the command; the ratio trades against the wheelbase.
    commanded = model.handling.steer_offset / (1 + model.handling.ratio_error)
    assert commanded == pytest.approx(offset, abs=5e-4)


def test_noise_and_a_crooked_sensor_do_not_pass_for_handling(tmp_path):
    rows = drive(40.0, delay=0.1, position_noise=0.02, yaw_noise=0.003, speed_noise=0.02)
    model = fitted(tmp_path, rows - [0, 0, 0, 0.03, 0, 0])
    assert model.handling.yaw_offset == pytest.approx(0.03, abs=2e-3)
    assert model.handling.rear_slip == pytest.approx(TRUE_SLIP, rel=0.2)
    assert model.delay + model.handling.steer_lag == pytest.approx(0.1, abs=0.02)


def grip_range(model):
    """Within two deviations."""
    return [grip(model.handling, side * 2 * model.belief.std[0]) for side in (1, -1)]


def test_a_drive_near_the_limit_shows_the_grip_and_a_gentle_one_does_not(tmp_path):
    lowest, highest = grip_range(fitted(tmp_path, drive(model="drift", grip=0.6, speed=10.0)))
    assert 0.8 * 0.6 * 1.05 < lowest < highest < 1.2 * 0.6 * 1.05
    noise = {"position_noise": 0.01, "yaw_noise": 0.002}
    gentle = fitted(tmp_path, drive(10.0, model="drift", speed=2.0, **noise))
    assert grip_range(gentle)[0] < 0.6


def test_the_drive_keeps_its_prior(tmp_path):
    model, of_drive = fitted(tmp_path, drive(6.0)), among(DRIVE) == 1
    np.testing.assert_array_equal(model.belief.mean[of_drive], PRIOR.belief.mean[of_drive])
    np.testing.assert_array_equal(model.covariance[of_drive], PRIOR.covariance[of_drive])
