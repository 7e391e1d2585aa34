"""Sparse posteriors against the exact one, GPyTorch's, and the model file."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch_sgpr import SparseModel
from toy import random_gp

from sampling_gpmpc_ros.gp.compression import TOLERANCE, compressed, projected
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.model_file import read_model, write_model
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import Basis, SparseGp
from sampling_gpmpc_ros.gp.sparse_fitting import summarise

KERNEL = Hyperparameters([[0.8, 1.5]], [0.5], [1e-3], [[1e-2, 1e-3]], [7.0], [[0.3, 0.0]])
BOX = ([-1.0, -1.0], [1.0, 1.0])
POINTS = np.random.default_rng(1).uniform(-1, 1, (300, 2))


def measured(count, gradients=False):
    random = np.random.default_rng(0)
    z = random.uniform(-1, 1, (count, 2))
    values = 7 + np.sin(2 * z[:, :1]) + z[:, 1:] ** 2 + random.normal(0, 0.03, (count, 1))
    slopes = np.stack([2 * np.cos(2 * z[:, :1]), 2 * z[:, 1:]], axis=-1) if gradients else None
    return GaussianProcess(z, values, KERNEL, slopes, BOX)


def assert_within(gp, exact, tolerance):
    std = exact.std(POINTS)
    assert (np.abs(gp.mean(POINTS) - exact.mean(POINTS)) <= tolerance * std).all()
    assert (np.abs(gp.std(POINTS) - std) <= tolerance * std).all()


@pytest.mark.parametrize(("count", "gradients"), [(150, False), (1200, False), (300, True)])
def test_compression_keeps_its_accuracy_at_a_size_that_stops_growing(count, gradients):
    exact = measured(count, gradients)
    small = compressed(exact)
    assert len(small.inputs) <= 64
    assert_within(small, exact, TOLERANCE)


def test_a_small_or_incompressible_gp_stays_as_it_is():
    for gp in (random_gp(0), random_gp(0, size=12, points=100)):
        assert compressed(gp) is gp


def test_a_gp_projected_on_its_own_data_is_the_same():
    exact = random_gp(1)
    sparse = projected(exact, exact.inputs)
    for mine, theirs in zip(sparse.joint(POINTS[:5]), exact.joint(POINTS[:5]), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-6)
    np.testing.assert_allclose(sparse.information(), exact.information(), rtol=1e-5)


@pytest.mark.parametrize("gradients", [False, True])
def test_a_summary_of_data_is_their_exact_posterior(gradients):
    exact = measured(200, gradients)
    basis = Basis.at(compressed(exact).inputs, KERNEL)
    sparse = SparseGp(basis, *summarise(basis, exact.inputs, exact.values, exact.gradients), BOX, 2)
    assert_within(sparse, exact, TOLERANCE)
    np.testing.assert_allclose(mean_derivatives(sparse, POINTS)[0], sparse.mean(POINTS), atol=1e-8)


def test_a_summary_equals_gpytorchs_sparse_posterior():
    data, kernel = measured(400), replace(KERNEL, offsets=None, slopes=None)
    inducing = np.stack(np.meshgrid(np.linspace(-1, 1, 8), np.linspace(-1, 1, 5)), -1).reshape(
        -1, 2
    )
    basis, values = Basis.at(inducing, kernel), data.values - 7
    sparse = SparseGp(basis, *summarise(basis, data.inputs, values, None), BOX, 2.5)
    theirs = SparseModel(inducing, data.inputs, values[:, 0]).eval()
    torch.nn.utils.vector_to_parameters(
        torch.tensor(np.log([1e-3, 0.5, 0.8, 1.5])), theirs.logarithms
    )
    with torch.no_grad():
        posterior = theirs(torch.tensor(POINTS))
        np.testing.assert_allclose(sparse.mean(POINTS)[:, 0], posterior.mean, atol=1e-4)
        np.testing.assert_allclose(sparse.std(POINTS)[:, 0], posterior.stddev, rtol=0.02)


def test_either_kind_survives_the_model_file(tmp_path):
    exact = measured(100, gradients=True)
    for gp in (exact, compressed(exact), projected(random_gp(0, points=0), np.zeros((0, 2)))):
        write_model(tmp_path / "m", gp, {})
        loaded = read_model(tmp_path / "m")[0]
        assert type(loaded) is type(gp)
        assert_within(loaded, gp, 1e-6)
