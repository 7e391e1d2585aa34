"""All parameters together, and the values that each shipped scenario starts from."""

import math
from dataclasses import dataclass
from typing import Any

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.plugins import PLUGIN
from sampling_gpmpc_ros.settings.car import (
    ACKERMANN,
    CLUTTER_PRESET,
    PARK_PRESET,
    TRACK_PRESET,
    CarSettings,
)
from sampling_gpmpc_ros.settings.field import setting
from sampling_gpmpc_ros.settings.mpc import MpcSettings
from sampling_gpmpc_ros.settings.nav2 import Nav2Settings
from sampling_gpmpc_ros.settings.node import TIMEOUT_PRESET, NodeSettings

# The paper's keep-out zones, (x − xe)²/9 + (y − ye)² < 5.67, as semi-axes.
_PARKED_CARS = tuple(
    number
    for centre in ((10.0, 1.0), (26.0, 5.0), (42.0, 1.0), (58.0, 5.0))
    for number in (*centre, 3 * math.sqrt(5.67), math.sqrt(5.67), 0.0)
)

_OWN_PRESETS: dict[str, dict[str, Any]] = {
    "overtake": {"steps": 130, "obstacles": _PARKED_CARS},
    "overtake_stop": {"steps": 300, "obstacles": _PARKED_CARS},
    # Its period of 15 ms is too short for the forward sampler on 180 observations.
    "pendulum": {"steps": 100, "horizon": 31, "margin": 0.01, "sampler": "pathwise"},
    "quadrotor": {
        "steps": 200,
        "horizon": 20,
        "margin": 0.02,
        "sampler": "pathwise",
        "feedback_riccati": True,
        "learn": True,
    },
    "track": TRACK_PRESET,
    "park": PARK_PRESET,
    "clutter": CLUTTER_PRESET,
}
PRESETS = {name: {**preset, **TIMEOUT_PRESET} for name, preset in _OWN_PRESETS.items()}


@dataclass(frozen=True, kw_only=True)
class Settings(Nav2Settings, NodeSettings, CarSettings, MpcSettings):
    """Every parameter. Build it with `load_settings`, which applies the scenario's preset."""

    scenario: str = setting(
        "overtake",
        f"{', '.join(PRESETS)}, or your own system as package.module:function. "
        "A shipped scenario sets the defaults of other parameters.",
    )
    steps: int = setting(
        200,
        "The most control steps of a simulation or demo.",
        minimum=1,
        maximum=1_000_000,
    )
    initial_state: tuple[float, ...] = setting(
        (), "Where the simulated system starts. Empty for the scenario's own start."
    )
    true_system: int = setting(
        0,
        "Above 0, the simulated system is the posterior's draw of this number, as in gpmpc verify.",
        minimum=0,
        maximum=2**63 - 1,
    )
    true_sqrt_beta: float = setting(
        0.0,
        "The √β that bounds such a draw. 0 keeps the model's own; a large one lifts the bounds.",
        minimum=0,
        maximum=1e6,
    )
    model: str = setting("", "A model file to use in place of the scenario's own GP.", live=True)
    learned_model: str = setting(
        "", "A file to which the learned model is saved, every few seconds and at the end."
    )
    delay: float = setting(
        0.0,
        "Time until a command acts [s], to be compensated. A road car that learns starts from it.",
        minimum=0,
        maximum=2,
        maximum_steps=32,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scenario not in PRESETS and not PLUGIN.fullmatch(self.scenario):
            raise InputError(
                f"scenario: expected one of {', '.join(PRESETS)} or package.module:function, "
                f"got {self.scenario!r}"
            )
        if self.scenario in PRESETS:  # their steps are too short to raise a limit
            self.check_time_limits(0.0)
        own = PRESETS.get(self.scenario, {}).get("motion_model", ACKERMANN)
        if self.scenario in ("park", "clutter") and self.motion_model != own:
            raise InputError(f"motion_model: scenario {self.scenario} is for {own}; use track")
        for parameter, value in self.items():
            if (
                parameter.only
                and self.scenario not in parameter.only
                and value != parameter.default
            ):
                raise InputError(
                    f"{parameter.key}: has no effect in scenario {self.scenario}; "
                    f"it is for {', '.join(parameter.only)}"
                )

    def check_time_limits(self, dt: float) -> None:
        """Raise InputError if a time is above its limit for a system whose step is `dt` [s]."""
        for parameter, value in self.items():
            if parameter.maximum_steps:
                parameter.check_time_limit(value, dt)
