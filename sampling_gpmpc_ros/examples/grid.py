"""The training inputs of the paper's examples."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array


def training_grid(lower: tuple[float, ...], upper: tuple[float, ...]) -> Array:
    """The equally spaced 3 × 3 × 5 grid over a box, (45, 3)."""
    axes = [np.linspace(*each) for each in zip(lower, upper, (3, 3, 5), strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
