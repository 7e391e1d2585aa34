"""The Python interface that later releases keep. All other modules are internal.

docs/api.md describes it.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from sampling_gpmpc_ros.analysis.simulation import Run, simulate
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.unknown import Unknown
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.scenario import System
from sampling_gpmpc_ros.loop.sensing import Grid, Scan
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import SolverError
from sampling_gpmpc_ros.mpc.system_fit import fit_system
from sampling_gpmpc_ros.mpc.system_model import load_model, save_model
from sampling_gpmpc_ros.scenarios import Driver, make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.settings.mpc import MpcSettings

if TYPE_CHECKING:
    from sampling_gpmpc_ros.gp.fitting import fit_hyperparameters

__all__ = [
    "Command",
    "Constraint",
    "Controller",
    "Driver",
    "GaussianProcess",
    "Grid",
    "Hyperparameters",
    "InputError",
    "MpcSettings",
    "Obstacles",
    "Outcome",
    "Plan",
    "Problem",
    "Run",
    "Scan",
    "SolverError",
    "System",
    "Unknown",
    "fit_hyperparameters",
    "fit_system",
    "load_model",
    "load_settings",
    "make_scenario",
    "save_model",
    "simulate",
]
if not find_spec("gpytorch"):  # or `import *` would fail
    __all__.remove("fit_hyperparameters")


def __getattr__(name: str) -> Any:
    """Imports the fitting on first use, because torch takes seconds to load."""
    if name != "fit_hyperparameters":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sampling_gpmpc_ros.gp.fitting import fit_hyperparameters

    return fit_hyperparameters
