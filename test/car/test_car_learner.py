"""What the core's learner learns of a car, and what it must not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.draws import Draws
from sampling_gpmpc_ros.learning.equations import Dynamics, Piece
from sampling_gpmpc_ros.learning.filter import Noise, Step
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Terms
from sampling_gpmpc_ros.learning.trust import State
from sampling_gpmpc_ros.loop.delay import SentCommands
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import (
    HANDLING,
    WANDER,
    Conditions,
    after_lessons,
    car_equations,
    car_lessons,
)
from sampling_gpmpc_ros.vehicles.car.model.car_traits import Appraiser, CarTraits
from sampling_gpmpc_ros.vehicles.car.model.prior import among, grip

DT = 0.06
PRIOR = CarModel.prior(DT, 0.16, 0.17)
DYNAMICS = Dynamics(car_equations(PRIOR))
DRY = Handling(1.0, 0.014, 0.004, 0.05, 0.4, 0.08, 0.012, 0.04, accel_gain=0.1, brake_gain=0.4)
WET = DRY._replace(saturation=3.0, rear_slip=0.02, understeer=0.006)
NOISE = np.array([0.003, 0.003, 0.003, 0.01])


def stepped(state, car, piece):
    return DYNAMICS.step(state, np.pad(car, (0, WANDER.stop - len(car))), piece, np.zeros(3))


def command(steer, accel):
    return Piece(DT, np.array([steer, accel]), np.array(Conditions()))


class Trial:
    """A car that weaves at 3 to 5 m/s, and the learner that watches it."""

    def __init__(self, model=PRIOR, seed=0, speed=4.0):
        self.start, traits, self.random = model, CarTraits(model), np.random.default_rng(seed)
        self.learner = Learner(car_equations(model), car_lessons(model), traits, learn=True)
        self.appraiser = Appraiser(traits)
        self.state, self.time = speed * np.eye(9)[3], 0.0
        self.learner.restart(self.state.copy(), command(0, 0))
        self.alarms, self.states, self.log = [], set(), []

    def run(self, seconds, car=DRY, lateral=4.5, obeyed=lambda steer, accel: (steer, accel)):
        for _ in range(round(seconds / DT)):
            self.time += DT
            steer = 0.4 * lateral * np.sin(2.1 * self.time) / max(self.state[3], 2) ** 2
            steer -= car.steer_offset / (1 + car.ratio_error)
            accel = 4 + np.sin(1.3 * self.time) - self.state[3]
            self.state = stepped(self.state, car, command(*obeyed(steer, accel)))
            self.see(command(steer, accel))
        return self

    def see(self, piece):
        measured = self.state[:4] + NOISE * self.random.standard_normal(4)
        terms = self.appraiser.terms(self.learner, [piece], measured[3], teach=True)
        self.learner.measure(measured, [piece], terms)
        self.learner.learn()
        self.alarms.append(self.learner.mismatch)
        self.states.add(self.learner.trust.state)
        self.log.append((piece, measured))

    def model(self, known=None):
        lessons = self.learner.filter.lessons(known or self.learner.known, PRIOR.gp.sqrt_beta)
        return after_lessons(self.start, lessons, self.learner.disturbances.measured)

    def errors(self, car=DRY):
        """In standard deviations."""
        return np.abs(self.handling - car) / self.std

    @property
    def handling(self):
        return self.learner.known.belief.mean[HANDLING]

    @property
    def std(self):
        return Handling(*self.learner.known.belief.std[HANDLING])


@pytest.fixture(scope="module")
def taught():
    return Trial().run(30).model()


@pytest.mark.parametrize("seed", range(3))
def test_the_true_car_and_its_noise_are_found_with_honest_bands(seed):
    trial = Trial(seed=seed).run(30)
    assert trial.errors().max() < 3
    assert trial.std.rear_slip < 0.002 and trial.std.saturation < 0.7
    assert trial.model().sensor_noise == pytest.approx(NOISE[1:], rel=0.35)
    assert not any(trial.alarms)


def test_the_updated_posterior_is_that_of_a_refit_and_the_samples_are_its_draws(monkeypatch):
    """The refit is a nonlinear least squares of the whole drive, with Laplace's covariance."""
    free = among(("rear_slip", "understeer", "ratio_error", "steer_offset", "brake_gain")) > 0
    std = 0.1 * PRIOR.belief.std * free
    start = np.array(DRY) + std
    kernel = replace(PRIOR.gp.hyperparameters, signal_variances=np.full(3, 1e-20))
    certain = GaussianProcess(PRIOR.gp.inputs, PRIOR.gp.values, kernel, domain=PRIOR.gp.domain)
    trial = Trial(replace(PRIOR, handling=Handling(*start), covariance=np.diag(std**2), gp=certain))
    # The same data under the same model: no noise is estimated, and nothing is forgotten.
    monkeypatch.setattr("sampling_gpmpc_ros.learning.filter.WANDER", 0.0)
    filter, noise = trial.learner.filter, Noise(NOISE**2, np.zeros(WANDER.stop))
    known = filter.started(filter.first, trial.state, command(0, 0), noise, whole=True)
    first, first_std = known.state, known.belief.std[known.states]
    for piece, measured in trial.run(2.4).log:
        step = Step([piece], measured, Terms(), np.append(free, np.zeros(9)))
        known = filter.after(known, step, noise)

    def residuals(scaled):
        handling, state = start.copy(), first + first_std * scaled[5:]
        handling[free] += std[free] * scaled[:5]
        errors = [scaled]
        for piece, measured in trial.log:
            state = stepped(state, handling, piece)
            errors.append((measured - state[:4]) / NOISE)
        return np.concatenate(errors)

    refit = least_squares(residuals, np.zeros(14))
    covariance = np.linalg.inv(refit.jac.T @ refit.jac)[:5, :5]
    refit_std = np.sqrt(np.diagonal(covariance))
    assert refit_std.min() < 0.3
    samples = Draws(trial.learner, 2000, 2, 0, np.inf).of(known)
    cars = (samples.means + samples.deviations)[:, 0, HANDLING]
    for drawn in (cars, known.belief.mean[None, HANDLING]):
        scaled = (drawn - start)[:, free] / std[free]
        assert (np.abs(scaled.mean(axis=0) - refit.x[:5]) < 0.2 * refit_std).all()
    assert known.belief.std[HANDLING][free] / std[free] == pytest.approx(refit_std, rel=0.05)
    scaled = (cars - start)[:, free] / std[free] / refit_std
    np.testing.assert_allclose(
        np.cov(scaled.T), covariance / np.outer(refit_std, refit_std), atol=0.1
    )


def test_a_road_that_gets_wet_raises_alarm_and_is_learned(taught):
    trial = Trial(taught).run(5)
    sure = trial.std.saturation
    trial.run(1.2, WET)
    assert "than its samples" in max(trial.alarms)
    assert max(trial.std.saturation, trial.handling[0] - 1) > sure
    assert grip(Handling(*trial.run(15, WET).handling)) == pytest.approx(3**-0.5, rel=0.15)
    assert not any(trial.alarms[-100:])


def by_hand(steer, accel):
    return -0.7 * steer + 0.03, accel


def by_foot(steer, accel):
    return steer, -25 * steer


@pytest.mark.parametrize("obeyed", [by_hand, by_foot])
def test_a_car_under_manual_control_is_noticed_and_teaches_nothing_wrong(taught, obeyed):
    trial = Trial(taught).run(5).run(10, obeyed=obeyed)
    assert np.mean([bool(each) for each in trial.alarms[-150:]]) > 0.5
    assert trial.states == set(State)
    kept = trial.model(trial.learner.sound)
    assert (np.abs(np.subtract(kept.handling, DRY)) < 4 * kept.belief.std).all()
    trial.state[3] = 4.0
    assert trial.run(8).errors().max() < 4
    assert not trial.alarms[-1]


@pytest.mark.parametrize("push", [(0.1, 0.1, 0, 0), (0, 0, 0.2, 0), (0, 0, 0, -1.0)])
def test_a_push_teaches_nothing_wrong(taught, push):
    trial = Trial(taught).run(3)
    trial.state[:4] += push
    assert trial.run(1).errors().max() < 3


def test_standing_teaches_nothing_even_against_the_commands(taught):
    trial = Trial(taught, speed=0.0)
    for _ in range(300):
        trial.see(command(0.3, 1.0))
    assert trial.model().handling == taught.handling
    np.testing.assert_allclose(trial.model().covariance, taught.covariance, rtol=1e-9)
    np.testing.assert_array_equal(trial.model().gp.means, taught.gp.means)


def test_weaving_along_a_straight_teaches_nothing_of_the_tyres(taught):
    trial = Trial(taught).run(10, WET, lateral=0.5)
    assert trial.model().handling[:3] == taught.handling[:3]


def test_a_long_straight_neither_unlearns_cornering_nor_winds_up_nor_grows(taught):
    trial = Trial(taught).run(3, lateral=0)
    before, size = trial.std, len(pickle.dumps(trial.learner.known.belief))
    trial.run(120, lateral=0)
    assert trial.errors().max() < 3
    assert trial.std.saturation < 1.1 * before.saturation
    assert (np.array(trial.std) <= PRIOR.belief.std * (1 + 1e-9)).all()
    assert len(pickle.dumps(trial.learner.known.belief)) == size
    assert not any(trial.run(5).alarms)


def test_the_gp_learns_a_steering_map_and_halves_a_second_s_error(monkeypatch):
    def bent(steer, accel):
        return steer + 0.8 * steer**2, accel

    def error():
        trial = Trial().run(40, lateral=6, obeyed=bent)
        known, truth, errors = trial.learner.known, [], []
        for _ in range(80):
            truth.append(trial.run(DT, lateral=6, obeyed=bent).state)
        pieces = [piece for piece, _ in trial.log[-79:]]
        for start in range(0, 60, 3):
            end = trial.learner.filter.kalman.rolled(
                known, truth[start], pieces[start : start + 17]
            )
            errors.append(np.linalg.norm(end[:2] - truth[start + 17][:2]))
        return np.sqrt(np.mean(np.square(errors)))

    learned, terms = error(), Appraiser.terms
    monkeypatch.setattr(
        Appraiser, "terms", lambda *a, **k: terms(*a, **k)._replace(teaches_gp=False)
    )
    assert learned < 0.5 * error()


def count_alarms_with_an_early_drive(use_command_history):
    """Exact odometry. The steering acts one period late, as stated, and the drive at once."""
    trial = Trial(replace(PRIOR, delay=DT))
    learner, previous, alarm_count = trial.learner, command(0, 0), 0
    history = SentCommands(DT, DT, previous, exact=True)
    for time in DT * np.arange(500):
        accel_step = 2.0 * (time > 20) * np.sign(np.sin(4 * time))
        sent = command(0.05 * np.sin(time), 2 * np.cos(2 * time) + accel_step)
        history.add(time, sent)
        trial.state = stepped(trial.state, DRY, command(previous.input[0], sent.input[1]))
        acting = history.acting(time, time + DT)
        pieces, previous = acting.pieces(DT), sent
        given_history = acting if use_command_history else None
        terms = trial.appraiser.terms(learner, pieces, trial.state[3], True, given_history)
        learner.measure(trial.state[:4].copy(), pieces, terms._replace(acting=None))
        learner.learn()
        alarm_count += bool(learner.mismatch)
    return alarm_count


def test_a_drive_that_responds_before_the_steering_is_no_mismatch():
    assert count_alarms_with_an_early_drive(use_command_history=True) == 0
    assert count_alarms_with_an_early_drive(use_command_history=False) > 0
