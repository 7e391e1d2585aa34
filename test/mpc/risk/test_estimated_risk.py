"""The exact risk of each plan, for linear systems with delay, age, missing samples and noise.

The reference is a Kalman filter of this module's own, over the true system.
"""

import casadi as ca
import numpy as np
import pytest
from scipy.special import ndtr

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.driver import Driver

DT, HORIZON, RISK, STEP_COUNT, BOUND = 0.1, 5, 0.01, 60, 1.0
SENSOR_KINDS = ("exact", "noisy", "hidden", "function")


def build_settings(**values):
    return api.load_settings("linear:build", values)


class RandomSystem:
    """x⁺ = A x + B u + G θ, for θ = (an offset, a correlated gust, white noise on each state)."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.sensor_kind = SENSOR_KINDS[seed % len(SENSOR_KINDS)]
        self.delay_steps, self.max_age_steps = random.integers(0, 7), random.integers(0, 4)
        self.missing_probability = 0 if self.sensor_kind == "exact" else random.uniform(0, 0.5)
        coupling = random.uniform(0.1, 0.3)
        self.a = np.array([[random.uniform(0.9, 1), coupling], [0, random.uniform(0.5, 0.9)]])
        self.b = np.array([1.0, random.uniform(-0.3, 0.3)]) * DT
        self.g = np.column_stack([random.normal(size=(2, 2)), np.eye(2)])
        self.stds = random.uniform(0.002, 0.01, 4)
        self.lasts = np.array([np.inf, DT * random.uniform(1, 10), 0, 0])
        self.kept = np.array([1, np.exp(-DT / self.lasts[1]), 0, 0])
        self.c = {
            "hidden": np.eye(1, 2),
            "function": np.eye(2) + random.uniform(-0.4, 0.4, (2, 2)),
        }.get(self.sensor_kind, np.eye(2))
        self.sensor_stds = random.uniform(0.003, 0.02, len(self.c)) * (self.sensor_kind != "exact")
        self.initial_mean, self.initial_std = np.array([0.2, 0.0]), 0.05

    def build_problem(self):
        state, input, unknowns = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("theta", 4)
        sensors = {
            "exact": {},
            "noisy": {"sensor_noise": self.sensor_stds},
            "hidden": {"sensor_noise": self.sensor_stds, "hidden": [state[1]]},
            "function": {"sensor_noise": self.sensor_stds, "measurement": self.c @ state},
        }
        return api.Problem(
            state=state,
            input=input,
            dt=DT,
            known_dynamics=self.a @ state + self.b * input + self.g @ unknowns,
            unknowns=[api.Unknown(unknowns[i], 0, self.stds[i], self.lasts[i]) for i in range(4)],
            stage_cost=(state[0] - 1.5) ** 2 + 1e-3 * input**2,
            input_lower=[-50],
            input_upper=[50],
            constraints=[api.Constraint("bound", state[0] <= BOUND)],
            operating_point=[*self.initial_mean, 0],
            initial_std=self.initial_std,
            **sensors[self.sensor_kind],
        )

    def predict(self, mean, covariance, input):
        """Return the Gaussian over (x, the θ of the coming step), one step later."""
        transition = np.block([[self.a, self.g], [np.zeros((4, 2)), np.diag(self.kept)]])
        noise = np.diag([0, 0, *(1 - self.kept**2) * self.stds**2])
        return transition @ mean + np.pad(
            self.b * input, (0, 4)
        ), transition @ covariance @ transition.T + noise

    def condition(self, mean, covariance, measured, learn):
        """Without `learn`, θ keeps its prior, as in Schmidt's filter."""
        present = ~np.isnan(measured)
        rows = np.pad(self.c, ((0, 0), (0, 4)))[present]
        noise = np.diag(self.sensor_stds[present] ** 2 + 1e-14)
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
        gain[2:] *= learn
        remainder = np.eye(len(mean)) - gain @ rows
        return mean + gain @ (
            measured[present] - rows @ mean
        ), remainder @ covariance @ remainder.T + gain @ noise @ gain.T

    def compute_risk(self, mean, covariance, inputs):
        """Return the union bound on a violation under the open-loop `inputs`."""
        risk = 0.0
        for input in inputs:
            mean, covariance = self.predict(mean, covariance, input)
            risk += ndtr((mean[0] - BOUND) / np.sqrt(covariance[0, 0]))
        return risk


def compute_plan_risks(system, learn):
    """Return the exact risk of each `ok` plan of a closed loop, given the measurements so far."""
    random, delay = system.random, system.delay_steps
    settings = build_settings(horizon=HORIZON, margin=0.0, risk=RISK, delay=DT * delay, learn=learn)
    driver = Driver(system.build_problem(), settings)
    mean = np.pad(system.initial_mean, (0, 4))
    covariance = np.diag([system.initial_std**2] * 2 + [*system.stds**2])
    truth = random.multivariate_normal(mean, covariance)
    inputs, measurements, risks = [0.0] * delay, [], []
    filtered_step = 0
    for step in range(STEP_COUNT):
        measured = system.c @ truth[:2] + system.sensor_stds * random.normal(size=len(system.c))
        if step:
            measured[random.random(len(measured)) < system.missing_probability] = np.nan
        measurements.append(measured)
        measured_step = max(step - random.integers(system.max_age_steps + 1), filtered_step)
        for input in inputs[filtered_step:measured_step]:
            mean, covariance = system.predict(mean, covariance, input)
        if measured_step > filtered_step or not step:
            mean, covariance = system.condition(
                mean, covariance, measurements[measured_step], learn
            )
        filtered_step = measured_step

        driver.prepare()
        age = DT * (step - measured_step)
        command = driver.feedback(measurements[measured_step], DT * step, age)
        if command.outcome is api.Outcome.OK:
            start = mean, covariance
            for input in inputs[measured_step:]:
                start = system.predict(*start, input)
            risks.append(system.compute_risk(*start, driver.plan.inputs[0, :, 0]))
        inputs.append(command.input[0])
        truth = random.multivariate_normal(*system.predict(truth, np.zeros((6, 6)), inputs[step]))
    return np.array(risks)


@pytest.mark.parametrize("seed", range(12))
def test_each_plan_meets_the_requested_risk(seed):
    """A plan's pool meets the risk with 99 % confidence, so a few plans may exceed it a little."""
    risks = compute_plan_risks(RandomSystem(seed), learn=seed >= 8)
    assert len(risks) > STEP_COUNT / 2
    assert risks.mean() < RISK / 2
    assert (risks > RISK).mean() <= 0.1
    assert risks.max() < 5 * RISK


@pytest.mark.parametrize(("delay_steps", "age_steps"), [(4, 0), (0, 3), (2, 2)])
def test_the_samples_have_the_exact_covariance_after_delay_and_age(delay_steps, age_steps):
    """The offset and the gust also act before the first stage, and are correlated with it."""
    system = RandomSystem(0)
    assert system.sensor_kind == "exact"
    driver = Driver(system.build_problem(), build_settings(horizon=HORIZON, delay=DT * delay_steps))
    for step in range(4):
        driver.prepare()
        driver.feedback([0.2, 0.0], DT * step, DT * age_steps)
    first, kept, passing, fresh = driver.controller.drawn.doubt.as_process()
    # A sample's state after its first step is G θ plus its error.
    sampled = np.block([[system.g, np.eye(2)], [np.diag(kept[:4]), np.zeros((4, 2))]]) @ first
    sampled = sampled @ sampled.T
    sampled[2 + passing, 2 + passing] += fresh**2
    expected = np.zeros(6), np.diag([0, 0, *system.stds**2])
    for _ in range(delay_steps + age_steps + 1):
        expected = system.predict(*expected, 0.0)
    np.testing.assert_allclose(sampled, expected[1], rtol=1e-6, atol=1e-14)


def build_gp_problem(data_count):
    position, velocity = ca.SX.sym("position"), ca.SX.sym("velocity")
    inputs = np.linspace(-3, -1, data_count)[:, None]
    prior = api.Hyperparameters([[20.0]], [0.3**2], [0.3**2])
    return api.Problem(
        state=position,
        input=velocity,
        dt=DT,
        known_dynamics=position + DT * velocity,
        residual_map=[DT],
        gp_input=position,
        gp=api.GaussianProcess(inputs, 0 * inputs, prior, domain=([-3], [3])),
        stage_cost=(position - 1.5) ** 2 + 1e-3 * velocity**2,
        input_lower=[-20],
        input_upper=[20],
        constraints=[api.Constraint("bound", position <= BOUND)],
    )


@pytest.mark.parametrize(("sampler", "data_count"), [("pathwise", 0), ("forward", 3)])
@pytest.mark.parametrize(("delay_steps", "age_steps"), [(5, 0), (0, 5)])
def test_a_gp_acts_during_delay_and_age(sampler, data_count, delay_steps, age_steps):
    """g is almost constant, so a sample's deviation grows linearly from the measurement on."""
    problem = build_gp_problem(data_count)
    common = {"horizon": HORIZON, "margin": 0.0, "samples": 300, "sqrt_beta": 6.0}
    driver = Driver(problem, build_settings(delay=DT * delay_steps, sampler=sampler, **common))
    for step in range(3):
        driver.prepare()
        driver.feedback([0.0], DT * step, DT * age_steps)
    states = driver.plan.states[:, 1:, 0]
    expected = DT * problem.gp.std([0.0]) * (delay_steps + age_steps + np.arange(1, HORIZON + 1))
    np.testing.assert_allclose(states.std(axis=0), expected, rtol=0.15)


def test_the_audit_includes_the_gp_during_the_delay():
    problem, delay_steps = build_gp_problem(3), 6
    settings = build_settings(horizon=HORIZON, margin=0.0, samples=4, delay=DT * delay_steps)
    driver = Driver(problem, settings)
    driver.feedback([0.5], 0.0)
    steps = np.arange(1, HORIZON + 1)
    means = 0.5 + DT * driver.plan.inputs[0, :, 0].cumsum()
    deviations = DT * problem.gp.std([0.5]) * (delay_steps + steps)
    exact_risk = ndtr((means - BOUND) / deviations).max()  # one number decides every stage
    assert exact_risk > 0.01
    assert driver.controller.audit() == pytest.approx(exact_risk, rel=0.25, abs=0.01)
