"""Fills the caches of compiled code by constructing controllers, which warm up all they need."""

import contextlib
import dataclasses
import itertools

import numpy as np

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.pivoting import least_explained
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.schema import Settings

_SAMPLERS = ("forward", "pathwise")
_RISK = 0.1
"""The compiled code does not depend on the value of `risk`, and a large one has few rollouts."""


def precompile_scenario(settings: Settings) -> None:
    """Compile all that a drive with `settings` needs, also with another `sampler` or `risk`.

    Raises InputError if the scenario rejects `settings` themselves. It writes no `learned_model`.
    """
    settings = dataclasses.replace(settings, learned_model="")
    _construct_driver_and_plant(settings)
    for sampler, risk in itertools.product(_SAMPLERS, (0.0, settings.risk or _RISK)):
        if (sampler, risk) != (settings.sampler, settings.risk):
            # A rejected combination, as of the forward sampler and many samples, needs no code.
            with contextlib.suppress(InputError):
                variant = dataclasses.replace(settings, sampler=sampler, risk=risk)
                _construct_driver_and_plant(variant)
    _compile_inducing_point_selection()


def _construct_driver_and_plant(settings: Settings) -> None:
    scenario = make_scenario(settings)
    scenario.make_driver().close()
    scenario.make_plant()


def _compile_inducing_point_selection() -> None:
    """A large `model`, which can be set during a drive, is compressed with these kernels."""
    ones = np.ones((1, 1))
    list(least_explained(ones, Hyperparameters(ones, ones[0], ones[0]), ones, 1))
