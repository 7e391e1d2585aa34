"""Changes of the GP's basis: its inducing points follow the data, and its prior may grow."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dtrtri

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.sparse import NUGGET, Basis
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.knowledge import Knowledge

_NOVELTY = 1e-3
"""A z becomes an inducing point if the others leave open this share of λ²."""
_ADVANTAGE = 2.0
"""When all are in use, it must add this many times as much as the one that it replaces."""
_LOCAL_RADIUS = 2.0
"""With `local`, a point at this distance from z, in length scales, has half its score."""


def covering(known: Knowledge, z: Array, capacity: int, local: bool = False) -> Knowledge:
    """`known` with `z` as one of at most `capacity` inducing points, or itself if z adds little.

    With `local`, the points' scores fall with their distance from `z` whenever the variance that
    they omit at `z` exceeds λ². So the capacity never ends learning at the present z.
    """
    assert known.basis
    given = known.basis.hyperparameters
    levels = np.maximum(_NOVELTY * given.noise_variances / given.signal_variances, 10 * NUGGET)
    worth = (known.residual(z)[3] / levels).max()
    if not worth > 1:
        return known
    if known.points >= capacity:
        # What the others leave open of each point
        inverses = np.array([dtrtri(root, lower=1)[0] for root in known.basis.roots])
        worths = (1 / (inverses**2).sum(axis=1) / levels[:, None]).max(axis=0)
        if local and worth * _NOVELTY > 1:
            offsets = (known.basis.inputs - z) / given.lengthscales.min(axis=0)
            worths /= 1 + ((offsets**2).sum(axis=1) / _LOCAL_RADIUS**2) ** 2
        if worth <= _ADVANTAGE * worths.min():
            return known
        known = _without(known, int(worths.argmin()))
    return _with(known, z)


def amplified(known: Knowledge, factors: Array) -> Knowledge:
    """With each output's prior wider by its factor ≥ 1. The part that is added is not known yet."""
    assert known.basis
    given, head = known.basis.hyperparameters, known.states.stop
    wider = replace(given, signal_variances=given.signal_variances * factors**2)
    each = np.append(np.ones(head), np.repeat(factors, known.points))
    covariance = known.belief.widened(np.ones(len(each)), 1 - each**-2).covariance
    basis = replace(known.basis, hyperparameters=wider)
    return replace(known, belief=Belief(known.belief.mean / each, covariance), basis=basis)


def _with(known: Knowledge, z: Array) -> Knowledge:
    """The new weights are what was open at `z`, so they are standard normal and independent."""
    assert known.basis
    basis, belief = known.basis, known.belief
    _, _, features, rest = known.residual(z)
    roots = np.zeros(np.add(basis.roots.shape, (0, 1, 1)))
    roots[:, :-1, :-1], roots[:, -1, :-1] = basis.roots, features
    roots[:, -1, -1] = np.sqrt(rest + NUGGET)
    ends = [each.stop for each in known.outputs]
    covariance = np.insert(np.insert(belief.covariance, ends, 0.0, axis=0), ends, 0.0, axis=1)
    added = ends + np.arange(len(ends))
    covariance[added, added] = 1.0
    return replace(
        known,
        belief=Belief(np.insert(belief.mean, ends, 0.0), covariance),
        basis=Basis(np.vstack([basis.inputs, z]), basis.hyperparameters, roots),
    )


def _without(known: Knowledge, index: int) -> Knowledge:
    """The other points' rows of L are RᵀQᵀ, so their root is Rᵀ and their weights are Qᵀv."""
    assert known.basis
    basis, head = known.basis, known.states.stop
    q, r = np.linalg.qr(np.delete(basis.roots, index, axis=1).transpose(0, 2, 1))
    signs = np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
    turns = (q * signs).transpose(0, 2, 1)

    def turned(rows: Array) -> Array:
        own = (turn @ rows[each] for turn, each in zip(turns, known.outputs, strict=True))
        return np.concatenate([rows[:head], *own])

    covariance = turned(turned(known.belief.covariance).T)
    roots = np.ascontiguousarray(r.transpose(0, 2, 1) * signs)
    return replace(
        known,
        belief=Belief(turned(known.belief.mean), (covariance + covariance.T) / 2),
        basis=Basis(np.delete(basis.inputs, index, axis=0), basis.hyperparameters, roots),
    )
