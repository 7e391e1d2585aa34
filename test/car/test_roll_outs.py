"""The samples that score a model: right in spread for a car that is one of them."""

from dataclasses import replace

import numpy as np
import pytest
from learning_drives import LF, LR, drive, stretches, write_csv

from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.calibration import aged, calibrated
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.follower import car_roll_outs
from sampling_gpmpc_ros.vehicles.car.model.prior import among
from sampling_gpmpc_ros.vehicles.car.model.residual_fit import Fold
from sampling_gpmpc_ros.vehicles.roll_outs import HORIZON
from sampling_gpmpc_ros.vehicles.steps import evenly

PRIOR = CarModel.prior(0.06, LF, LR)


def kinematic(yaw_offset_doubt=0.0, lateral_gp=1e-9):
    variances = np.array([1e-9, lateral_gp, 1e-9]) ** 2
    kernel = Hyperparameters(np.full((3, 2), 1e3), variances, 1e-4 * variances)
    gp = GaussianProcess(np.zeros((0, 2)), np.zeros((0, 3)), kernel, domain=PRIOR.gp.domain)
    std = 1e-9 + yaw_offset_doubt * among(("yaw_offset",))
    return replace(PRIOR, handling=Handling(), covariance=np.diag(std**2), gp=gp)


@pytest.fixture
def straight(tmp_path):
    times = 0.06 * np.arange(120)
    rows = np.outer(times, [1, 10, 0, 0, 0, 0]) + np.array([0, 0, 0, 0, 10, 0])
    return stretches(write_csv(tmp_path / "log.csv", rows))


@pytest.mark.parametrize("source", ["yaw_offset_doubt", "lateral_gp"])
def test_each_sample_keeps_its_own_handling_and_function(source, straight):
    """Either one turns the course by a constant angle, so the spread grows with the distance."""
    found = list(car_roll_outs(kinematic(**{source: 0.03}), straight, 50, 10))
    spread = np.mean([each.offsets[:, -1].imag.std() for each in found])
    assert len(found) == 10 and all(each.covered for each in found)
    assert spread == pytest.approx(0.03 * 10 * 0.06 * HORIZON, rel=0.15)


def test_calibration_widens_only_a_model_whose_samples_miss(tmp_path):
    rows = drive(8.0, model="kinematic")
    doubts = []
    for askew in (0.0, 0.006):
        log = stretches(write_csv(tmp_path / "log.csv", rows + np.array([0, 0, 0, 0, 0, askew])))
        model, coverage = calibrated(kinematic(), [Fold(log, kinematic().gp)])
        assert coverage > 0.85
        doubts.append(model.belief.std)
    assert (doubts[1] > 1.5 * doubts[0]).sum() > 10 and (doubts[1] <= PRIOR.belief.std).all()


def test_forgetting_ends_at_the_prior_s_doubt_and_keeps_the_mean():
    model = replace(kinematic(), handling=PRIOR.handling._replace(steer_lag=0.0, rear_slip=0.02))
    old = aged(model, 1e6)
    assert old.handling == model.handling
    np.testing.assert_allclose(old.covariance, PRIOR.covariance)


def test_a_long_log_is_scored_on_pieces_from_all_over_it(straight):
    pieces = evenly(straight, 50)
    assert 40 <= sum(len(each.moving) for each in pieces) <= 55
    assert (pieces[0].times[0], pieces[-1].times[-1]) == tuple(straight[0].times[[0, -1]])
