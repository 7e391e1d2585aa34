"""The two methods that the paper compares with. Each gives {x : (x − c)ᵀ Q⁻¹ (x − c) ≤ 1}."""

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.analysis.reach.policy import PlannedSystem
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.confidence import covering_points
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

_UNBOUNDED = 1e12
_RIM_POINTS = 256


def linearised(system: PlannedSystem) -> tuple[Array, Array]:
    """Hewing et al.: Σ⁺ = A Σ Aᵀ + B_d σ² B_dᵀ along the mean, with errors independent in time.

    Returns the centres (H + 1, nx) and Q = β Σ, (H + 1, nx, nx).
    """
    centres, shapes = [system.start], [np.zeros((len(system.start),) * 2)]
    for stage in range(system.horizon):
        successor, transition, residual_map, _, std = _about(system, stage, centres[-1])
        spread = residual_map * (system.gp.sqrt_beta * std)
        centres.append(successor)
        shapes.append(transition @ shapes[-1] @ transition.T + spread @ spread.T)
    return np.array(centres), np.array(shapes)


def robust_tube(system: PlannedSystem) -> tuple[Array, Array]:
    """Koller et al.: each ellipsoid encloses the last one's image under every g in the bounds.

    The image under the linearised mean is widened by a box of ½ L∇μ r² + √β (σ + Lσ r) for each
    output, where r is the last ellipsoid's radius in z. The Lipschitz constants are the smallest
    that hold over the model's domain. What the known part's curvature adds is measured on the
    ellipsoid's rim. Q is infinite from the stage at which it exceeds 1e12.
    """
    gp, size = system.gp, len(system.start)
    directions = np.random.default_rng(0).standard_normal((_RIM_POINTS, size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    centres, shapes = [system.start], [np.zeros((size, size))]
    moving = np.abs(system.expand(0, system.start, np.zeros(gp.output_size))[2]).sum(axis=1) > 0
    curvature, std_slope = lipschitz_constants(gp, moving)
    for stage in range(system.horizon):
        centre, shape = centres[-1], shapes[-1]
        successor, transition, residual_map, z_slope, std = _about(system, stage, centre)
        centres.append(successor)
        if not np.trace(shape) < _UNBOUNDED:
            shapes.append(np.full((size, size), np.inf))
            continue
        radius = np.sqrt(max(np.linalg.eigvalsh(z_slope @ shape @ z_slope.T)[-1], 0.0))
        box = 0.5 * curvature * radius**2 + gp.sqrt_beta * (std + std_slope * radius)
        eigenvalues, vectors = np.linalg.eigh(shape)
        rim = directions @ (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))).T
        value, slope, _ = mean_derivatives(gp, system.gp_input(stage, centre[None]))
        reached = system.step(stage, centre + rim, value + rim @ (slope[0] @ z_slope).T)
        bent = np.abs(reached - successor - rim @ transition.T).max(axis=0)
        terms = (
            transition @ shape @ transition.T,
            len(box) * (residual_map * box) @ (residual_map * box).T,
            size * np.diag(bent**2),
        )
        shapes.append(_enclose_sum(terms))
    return np.array(centres), np.array(shapes)


def lipschitz_constants(gp: GaussianProcess, moving: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Of ∇μ and of σ, (ng,) each, along the `moving` entries of z, over the GP's domain."""
    if not moving.any():
        return np.zeros(gp.output_size), np.zeros(gp.output_size)
    points = covering_points(gp)
    hessians = mean_derivatives(gp, points)[2][:, :, moving][..., moving]
    steps = np.diag(1e-4 * gp.hyperparameters.lengthscales.min(axis=0))[moving]
    slopes = [(gp.std(points + step) - gp.std(points - step)) / (2 * step.max()) for step in steps]
    return (
        np.abs(np.linalg.eigvalsh(hessians)).max(axis=(0, 2)),
        np.linalg.norm(slopes, axis=0).max(axis=0),
    )


def _enclose_sum(shapes: tuple[Array, ...]) -> Array:
    """Σ Qₖ / aₖ encloses the Minkowski sum if Σ aₖ = 1; aₖ ∝ √tr Qₖ gives the least trace."""
    sizes = [np.sqrt(max(np.trace(shape), 0.0)) for shape in shapes]
    parts = [shape / size for shape, size in zip(shapes, sizes, strict=True) if size > 0]
    return sum(sizes) * sum(parts, np.zeros_like(shapes[0]))


def _about(system: PlannedSystem, stage: int, state: Array) -> tuple[Array, ...]:
    """The mean's successor of `state`, its Jacobian A, B_d, ∂z/∂x and σ."""
    z = system.gp_input(stage, state[None])
    value, slope, _ = mean_derivatives(system.gp, z)
    direct, residual_map, z_slope = system.expand(stage, state, value[0])
    transition = direct + residual_map @ slope[0] @ z_slope
    successor = system.step(stage, state[None], value)[0]
    return successor, transition, residual_map, z_slope, system.gp.std(z[0])
