"""The closed-form losses and gradients of the fits, against automatic differentiation."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch_sgpr import SparseModel

from sampling_gpmpc_ros.gp.fitting import compute_likelihood_loss
from sampling_gpmpc_ros.gp.sparse_fitting import compute_sparse_loss


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_loss_matches_torch(seed):
    rng = np.random.default_rng(seed)
    root, targets = rng.normal(size=(7, 9)), rng.normal(size=7)
    covariance = torch.tensor(root @ root.T, requires_grad=True)
    prior = torch.distributions.MultivariateNormal(torch.zeros(7).double(), covariance)
    expected = -prior.log_prob(torch.tensor(targets)) / 7
    loss, gradient = compute_likelihood_loss(root @ root.T, targets)
    assert loss == pytest.approx(expected.item())
    np.testing.assert_allclose(gradient, torch.autograd.grad(expected, covariance)[0], atol=1e-10)


@pytest.mark.parametrize("diagonal", [-1.0, np.nan])
def test_an_invalid_covariance_is_rejected(diagonal):
    with pytest.raises(np.linalg.LinAlgError):
        compute_likelihood_loss(np.diag([1.0, diagonal]), np.ones(2))


@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_loss_matches_gpytorch(seed):
    rng = np.random.default_rng(seed)
    inducing, inputs = rng.uniform(-1, 1, (10, 3)), rng.uniform(-1, 1, (200, 3))
    values = np.sin(2 * inputs).sum(axis=1) + 0.1 * rng.normal(size=200)
    logarithms = np.log([0.05, 1.5, 0.7, 1.0, 1.3]) + 0.3 * rng.normal(size=5)
    model = SparseModel(inducing, inputs, values)
    torch.nn.utils.vector_to_parameters(torch.tensor(logarithms), model.logarithms)
    bound = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    expected = -bound(model(*model.train_inputs), model.train_targets)
    expected_gradient = [each.ravel() for each in torch.autograd.grad(expected, model.logarithms)]
    loss, gradient = compute_sparse_loss(logarithms, inducing, inputs, values)
    assert loss == pytest.approx(expected.item(), rel=1e-6)
    np.testing.assert_allclose(gradient, torch.cat(expected_gradient), rtol=1e-5, atol=1e-7)
