"""GP regression on a log whose errors persist: y = g(z) + drift(t) + noise.

A sensor's heading error, the road's camber or the wind stay for many seconds. Taken for
independent noise, they would be learned as a function of whatever speed the car had meanwhile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cho_solve, solve_banded, solve_triangular
from scipy.optimize import brentq

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.gp.fitting import maximise_likelihood, scaled_kernel
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, value_kernel

SEARCHES = 2

_DRIFT_SECONDS = (1.0, 100.0)
_LENGTHSCALE_SPANS = (1.0, 30.0)
_MOST_SIGNAL = 10.0
_LEAST_NOISE = 0.03
"""As a share of the prior's variance. Following a log's finest detail extrapolates badly."""
_NUGGET = 1e-8


class Blocks(NamedTuple):
    """Averages of a log: rising times (B,), z (B, nz), y (B, ng), relative noise variance (B,)."""

    times: Array
    inputs: Array
    values: Array
    noise: Array

    def take(self, rows: Indices | Mask) -> "Blocks":
        """Some of the blocks."""
        return Blocks(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class DriftingOutput:
    """One output's g, with a drift of covariance `drift_variance` exp(−|Δt| / `drift_time`).

    Attributes:
        symmetry: signs m (nz,) and a sign p with which g(m z) = p g(z) is expected.
        asymmetry: the prior's deviation for the part of g that breaks this, from 0 to 1 times that
            for the part that keeps it.
    """

    output: int
    symmetry: tuple[Array, float]
    asymmetry: float
    kernel: Hyperparameters
    drift_variance: float
    drift_time: float

    @classmethod
    def fit(
        cls,
        blocks: Blocks,
        output: int,
        symmetry: tuple[Array, float],
        span: Array,
        least_variance: float,
        progress: Callable[[], object] | None = None,
    ) -> "DriftingOutput":
        """By maximum likelihood, with length scales of at least `span` (nz,).

        The signal variance stays above `least_variance`: away from the data, a fitted model is
        no surer than the prior.
        """
        power = max(float(np.mean(blocks.values[:, output] ** 2)), least_variance)
        # An error that never changes, such as that of a wheel's radius, is no drift.
        most_drift = float(np.var(blocks.values[:, output])) / power + 2e-6
        kernel, parameters = scaled_kernel(len(span))
        points, images = (torch.tensor(signs * blocks.inputs / span) for signs in (1, symmetry[0]))
        apart = torch.tensor(np.abs(blocks.times[:, None] - blocks.times))
        noise = torch.diag(torch.tensor(blocks.noise))
        own = torch.zeros(4, dtype=torch.float64, requires_grad=True)

        def covariance() -> torch.Tensor:
            white, drift, seconds, asymmetry = own.exp()
            decay = torch.exp(-(apart / seconds).clamp(max=50.0))
            signal = (1 + asymmetry**2) * kernel(points).to_dense()
            signal = signal + (1 - asymmetry**2) * symmetry[1] * kernel(points, images).to_dense()
            return signal / 2 + drift * decay + white * noise

        white, drift, seconds, asymmetry, signal, *lengthscales = maximise_likelihood(
            covariance,
            [own, *parameters],
            blocks.values[:, output] / np.sqrt(power),
            [[0.01, 0.1, 10.0, 0.3, 1.0] + [length] * len(span) for length in (3.0, 1.0)],
            [
                (_LEAST_NOISE * least_variance / power, 10),
                (1e-6, most_drift),
                _DRIFT_SECONDS,
                (0.01, 1),
                (least_variance / power, _MOST_SIGNAL),
            ]
            + [_LENGTHSCALE_SPANS] * len(span),
            progress,
        )
        found = Hyperparameters(
            span[None] * lengthscales, np.array([signal * power]), np.array([white * power])
        )
        return cls(output, symmetry, asymmetry, found, drift * power, seconds)

    def summarise(self, blocks: Blocks, points: Array) -> tuple[Array, float]:
        """Values (D,) and a noise variance with which a plain GP at `points` stands for all blocks.

        g is expanded in the kernel functions at the points (Titsias' sparse GP), at a cost linear
        in the blocks. The plain GP has that posterior's mean, and its average variance there.
        """
        signal = float(self.kernel.signal_variances[0])
        prior = value_kernel(points, points, self.kernel)[0] + _NUGGET * signal * np.eye(
            len(points)
        )
        root = np.linalg.cholesky(prior)
        features, at_points = (self._features(points, root, z) for z in (blocks.inputs, points))
        weighted = self._divided_by_noise(blocks, features)
        covariance = np.linalg.inv(np.eye(len(points)) + features.T @ weighted)
        mean = at_points @ covariance @ (weighted.T @ blocks.values[:, self.output])
        wanted, spectrum = np.trace(at_points @ covariance @ at_points.T), np.linalg.eigvalsh(prior)

        def excess(log_noise: float) -> float:
            return float(np.sum(1 / (1 / spectrum + np.exp(-log_noise))) - wanted)

        low, high = np.log(signal * np.array([100 * _NUGGET, 100.0]))
        log_noise = (
            low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)
        )
        noise = float(np.exp(log_noise))
        return mean + (noise - _NUGGET * signal) * cho_solve((root, True), mean), noise

    def _features(self, points: Array, root: Array, inputs: Array) -> Array:
        """Φ (P, D) with g(`inputs`) = Φ w for standard normal w."""
        signs, parity = self.symmetry
        own, image = (value_kernel(points, z, self.kernel)[0] for z in (inputs, signs * inputs))
        cross = (1 + self.asymmetry) * own + (1 - self.asymmetry) * parity * image
        return np.asarray(solve_triangular(root, cross / 2, lower=True).T)

    def _divided_by_noise(self, blocks: Blocks, columns: Array) -> Array:
        """Apply (Q⁻¹ + W)⁻¹ = W⁻¹ (Q + W⁻¹)⁻¹ Q, where the drift's precision Q is tridiagonal."""
        kept = np.exp(-np.diff(blocks.times) / self.drift_time)
        beside = -kept / (1 - kept**2) / self.drift_variance
        diagonal = (
            1 / self.drift_variance - np.append(kept * beside, 0) - np.append(0, kept * beside)
        )
        product = diagonal[:, None] * columns
        product[1:] += beside[:, None] * columns[:-1]
        product[:-1] += beside[:, None] * columns[1:]
        white = self.kernel.noise_variances[0] * blocks.noise
        bands = np.array([np.append(0, beside), diagonal + 1 / white, np.append(beside, 0)])
        return np.asarray(solve_banded((1, 1), bands, product) / white[:, None])
