"""GPyTorch's sparse GP regression, as an independent reference."""

import gpytorch
import torch

from sampling_gpmpc_ros.gp.fitting import positive, scaled_kernel


class SparseModel(gpytorch.models.ExactGP):
    """One output with fixed inducing points. `logarithms` are the tensors of log (λ², s², ℓ)."""

    def __init__(self, inducing, inputs, values):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive()).double()
        super().__init__(torch.tensor(inputs), torch.tensor(values), likelihood)
        kernel, logarithms = scaled_kernel(inputs.shape[1])
        self.kernel = gpytorch.kernels.InducingPointKernel(
            kernel, torch.tensor(inducing), likelihood
        )
        self.logarithms = [likelihood.noise_covar.raw_noise, *logarithms]

    def forward(self, points):
        mean = points.new_zeros(len(points))
        return gpytorch.distributions.MultivariateNormal(mean, self.kernel(points))
