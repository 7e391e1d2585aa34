"""The posterior against GPyTorch and finite differences, and Lemma 1 against closed forms."""

import itertools

import gpytorch
import numpy as np
import pytest
import torch
from toy import random_gp

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.confidence import information_gain, lemma_sqrt_beta
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, value_kernel
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.posterior import GaussianProcess


class Reference(gpytorch.models.ExactGP):
    """One output of `gp`. Gradients that were not observed are masked."""

    def __init__(self, gp, output):
        size, given = gp.input_size, gp.hyperparameters
        slopes = np.full(gp.inputs.shape, np.nan)
        if gp.gradients is not None:
            slopes = gp.gradients[:, output]
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
            1 + size, has_task_noise=False, noise_constraint=gpytorch.constraints.Positive()
        )
        targets = np.column_stack([gp.values[:, output], slopes])
        super().__init__(torch.tensor(gp.inputs), torch.tensor(targets), likelihood)
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernelGrad(ard_num_dims=size)
        )
        self.double().eval()
        self.kernel.base_kernel.lengthscale = torch.tensor(given.lengthscales[output])
        self.kernel.outputscale = torch.tensor(given.signal_variances[output])
        likelihood.noise = torch.tensor(given.noise_variances[output : output + 1])

    def forward(self, z):
        mean = z.new_zeros(len(z), 1 + z.shape[1])
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.kernel(z))


def gpytorch_joint(gp, output, points):
    """GPyTorch's posterior. Its masking covers the mean only, so the prior is conditioned here."""
    model = Reference(gp, output)
    with torch.no_grad(), gpytorch.settings.observation_nan_policy("mask"):
        posterior = model(torch.tensor(points))
        if gp.gradients is not None:
            return posterior.mean.numpy().ravel(), posterior.covariance_matrix.numpy()
        prior = model.kernel(torch.tensor(np.vstack([gp.inputs, points]))).to_dense().numpy()
    end = len(gp.inputs) * (1 + gp.input_size)
    seen = slice(0, end, 1 + gp.input_size)
    noisy = prior[seen, seen] + gp.hyperparameters.noise_variances[output] * np.eye(len(gp.inputs))
    explained = prior[end:, seen] @ np.linalg.solve(noisy, prior[seen, end:])
    return posterior.mean.numpy().ravel(), prior[end:, end:] - explained


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_posterior_and_its_derivatives_equal_gpytorchs(size, gradients):
    gp = random_gp(size, gradients, size)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (5, size))
    means, covariances = gp.joint(points)
    for output in range(gp.output_size):
        mean, covariance = gpytorch_joint(gp, output, points)
        np.testing.assert_allclose(means[output], mean, atol=1e-8)
        np.testing.assert_allclose(covariances[output], covariance, atol=1e-8)
        np.testing.assert_allclose(gp.mean(points)[:, output], mean[:: 1 + size], atol=1e-8)
        variance = np.diag(covariance)[:: 1 + size]
        np.testing.assert_allclose(gp.std(points)[:, output] ** 2, variance, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_of_the_mean_equal_finite_differences(seed):
    gp = random_gp(seed, gradients=seed % 2, size=3)
    points = np.random.default_rng(seed).uniform(-1, 1, (4, 3))
    value, jacobian, hessian = mean_derivatives(gp, points)
    np.testing.assert_allclose(value, gp.mean(points), atol=1e-10)
    for axis, step in enumerate(1e-5 * np.eye(3)):
        above, below = (mean_derivatives(gp, points + sign * step) for sign in (1, -1))
        np.testing.assert_allclose(jacobian[..., axis], (above[0] - below[0]) / 2e-5, atol=1e-5)
        np.testing.assert_allclose(hessian[..., axis], (above[1] - below[1]) / 2e-5, atol=1e-5)


def test_without_data_the_posterior_is_the_prior():
    given = Hyperparameters([[1.0]], [4.0], [1e-6])
    gp = GaussianProcess(np.zeros((0, 1)), np.zeros((0, 1)), given, domain=([0.0], [1.0]))
    assert (gp.mean([0.3]), gp.std([0.3])) == (0.0, 2.0)


def test_information_gain_bounds_the_best_choice_of_points_closely():
    given = Hyperparameters([[0.4]], [1.0], [0.01])
    gp = GaussianProcess([[0.0], [0.1], [0.2]], np.zeros((3, 1)), given, domain=([0.0], [1.0]))
    choices = (np.array(each)[:, None] for each in itertools.combinations(np.linspace(0, 1, 11), 3))
    best = max(
        0.5 * np.linalg.slogdet(np.eye(3) + value_kernel(z, z, given)[0] / 0.01)[1] for z in choices
    )
    assert best <= information_gain(gp)[0] <= 1.001 * best / (1 - np.exp(-1))


def test_sqrt_beta_follows_lemma_1():
    gp = GaussianProcess([[0.0]], [[1.0]], Hyperparameters([[1.0]], [1.0], [0.04]))
    gain = 0.5 * np.log(1 + 1 / 0.04) / (1 - np.exp(-1))
    expected = 3.0 + 4 * 0.2 * np.sqrt(gain + 1 + np.log(1 / 0.05))
    np.testing.assert_allclose(lemma_sqrt_beta(gp, 3.0, 0.05), [expected])


@pytest.mark.parametrize("seed", range(5))
def test_a_function_of_bounded_norm_lies_within_the_lemmas_bounds(seed):
    rng, given = np.random.default_rng(seed), Hyperparameters([[0.3]], [1.0], [1e-4])
    centres, weights = rng.uniform(0, 1, (6, 1)), rng.normal(size=(6, 1))
    norm = np.sqrt(weights.T @ value_kernel(centres, centres, given)[0] @ weights).item()
    inputs, points = rng.uniform(0, 1, (5, 1)), np.linspace(0, 1, 200)[:, None]
    measured, true = (value_kernel(z, centres, given)[0] @ weights for z in (inputs, points))
    gp = GaussianProcess(inputs, measured + rng.normal(0, 0.01, (5, 1)), given, domain=([0], [1]))
    bound = lemma_sqrt_beta(gp, norm, 0.01) * gp.std(points)
    assert (np.abs(true - gp.mean(points)) <= bound).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": [[0.0, 1.0]]}, r"inputs: expected shape \(any, 1\)"),
        ({"values": [[np.nan]]}, "values: holds a value that is not finite"),
        ({"gradients": [[1.0]]}, "gradients: expected shape"),
        ({"domain": ([1.0], [0.0])}, "domain: a lower bound"),
        ({"sqrt_beta": -1}, "sqrt_beta: must not be negative"),
        ({"inputs": np.zeros((4001, 1)), "values": np.zeros((4001, 1))}, "at most 4000"),
    ],
)
def test_bad_data_are_refused_with_the_cause(changes, message):
    given = Hyperparameters([[1.0]], [1.0], [1e-6])
    with pytest.raises(InputError, match=message):
        GaussianProcess(**{"inputs": [[0.0]], "values": [[1.0]], **changes}, hyperparameters=given)
