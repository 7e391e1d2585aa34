"""The simulated true system."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.plant import PlantSettings


class Gusts:
    """Gaussian numbers of mean 0 with the deviations `std`, of which each `lasts` so long [s]."""

    def __init__(self, std: Array, lasts: Array, dt: float, random: np.random.Generator) -> None:
        self._std, self._random = std, random
        self._kept = np.exp(-dt / np.maximum(lasts, 1e-200))
        self._values = std * random.standard_normal(len(std))

    def next(self) -> Array:
        """Those of the coming step."""
        fresh = (
            np.sqrt(1 - self._kept**2) * self._std * self._random.standard_normal(len(self._std))
        )
        self._values = self._kept * self._values + fresh
        return self._values


class Plant:
    """x⁺ = `dynamics`(x, u) in steps of `dt`, with the delay, gusts and noise of `settings`.

    Args:
        measured: the indices of the states that the controller receives. By default all.
        noise: the deviations of those, where `plant.noise` is not set.
        angles: the indices of the states that are measured within ±π.
        measurement: y (ny,) for a state and the input that acted last. `measured` and `angles`
            are then indices of y.

    Attributes:
        state: the true state, in the scenario's `state_names`.
    """

    def __init__(
        self,
        dynamics: Callable[[Array, Array], Array],
        state: Array,
        idle_input: Array,
        dt: float,
        settings: PlantSettings,
        seed: int = 0,
        measured: Sequence[int] | None = None,
        noise: Array | None = None,
        angles: Sequence[int] = (),
        measurement: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.state = np.array(state, dtype=np.float64)
        self._dynamics, self._dt = dynamics, dt
        whole, self._fraction = divmod(round(settings.delay / dt, 9), 1.0)
        self._commands = deque([idle_input] * (int(whole) + 2), maxlen=int(whole) + 2)
        self._measured = list(range(len(state)) if measured is None else measured)
        self._wraps = np.isin(self._measured, angles)
        stated = () if noise is None else tuple(noise)
        self._noise = _one_for_each("noise", settings.noise or stated, len(self._measured))
        self._sample_steps = _one_for_each(
            "sample_steps", settings.sample_steps or (1,), len(self._measured)
        )
        self._measurement, self._acting, self._step_index = measurement, idle_input, 0
        self._random = np.random.default_rng([seed, 1])
        gusts, lasts = _one_for_each("gusts", settings.gusts, len(state)), settings.gust_time
        self._gusts = Gusts(gusts, np.array(lasts), dt, np.random.default_rng([seed, 3]))

    def measure(self) -> Array:
        """What the controller receives, (ny,). NaN for a sensor that has no sample in this step."""
        noise = self._noise * self._random.standard_normal(len(self._noise))
        exact = self._measurement(self.state, self._acting) if self._measurement else self.state
        measured = exact[self._measured] + noise
        measured[self._step_index % self._sample_steps > 0] = np.nan
        return measured - np.where(self._wraps, 2 * np.pi * np.round(measured / (2 * np.pi)), 0.0)

    def step(self, command: Array, speed: float = 0.0) -> None:
        """Send `command` and advance by `dt`. A car's target `speed` selects its gear."""
        self._commands.append(np.array(command, dtype=np.float64))
        acting = self._fraction * self._commands[0] + (1 - self._fraction) * self._commands[1]
        self.state = self._dynamics(self.state, acting) + self._dt * self._gusts.next()
        self._acting = acting
        self._step_index += 1


def _one_for_each(name: str, given: tuple[float, ...], size: int) -> Array:
    if len(given) not in (0, 1, size):
        kind = "state" if name == "gusts" else "measured state"
        raise InputError(
            f"plant.{name}: expected one number, or {size}, one for each {kind}; got {len(given)}"
        )
    return np.zeros(size) + (given or 0.0)
