"""A Gaussian number in the dynamics."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import checked
from sampling_gpmpc_ros.errors import InputError


@dataclass(frozen=True, eq=False)
class Unknown:
    """A number θ ~ N(`mean`, `std`²), of which each sample has its own. `learn` infers it.

    From step to step, θ⁺ − mean = a (θ − mean) + √(1 − a²) `std` ξ, with a = exp(−dt / `lasts`).

    Attributes:
        symbol: a casadi.SX symbol, or a column of them. `mean` and `std` may then have an entry
            for each.
        lasts: for ever for a mass, about 2 for a gust, 0 for white noise [s].
    """

    symbol: Any
    mean: Any
    std: Any
    lasts: float = math.inf

    def __post_init__(self) -> None:
        symbol = self.symbol
        if not (isinstance(symbol, ca.SX) and symbol.is_column() and symbol.is_valid_input()):
            raise InputError("Unknown: expected a casadi.SX symbol, or a column of them")
        for field in ("mean", "std"):
            value = getattr(self, field)
            shape = (symbol.numel(),) if isinstance(value, (list, tuple)) or np.ndim(value) else ()
            checked(f"unknown {symbol}: {field}", value, shape)
        lasts = checked(f"unknown {symbol}: lasts", self.lasts, (), finite=False)
        if np.min(self.std, initial=0) < 0 or lasts < 0:
            raise InputError(f"unknown {symbol}: std and lasts must not be negative")

    @property
    def name(self) -> str:
        """That of a single symbol."""
        return str(self.symbol.name())

    def entries(self) -> list["Unknown"]:
        """One for each symbol."""
        size = self.symbol.numel()
        means, stds = (np.broadcast_to(each, size).astype(float) for each in (self.mean, self.std))
        rows = zip(ca.vertsplit(self.symbol), means.tolist(), stds.tolist(), strict=True)
        return [Unknown(*row, float(self.lasts)) for row in rows]
