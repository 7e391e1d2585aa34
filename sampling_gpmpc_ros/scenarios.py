"""From the `scenario` parameter to a Scenario, or to its Driver."""

from abc import ABC

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop import driver
from sampling_gpmpc_ros.loop.scenario import Scenario, System
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.plugins import call_plugin
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL
from sampling_gpmpc_ros.settings.schema import Settings


def make_scenario(settings: Settings) -> Scenario:
    """The shipped scenario or the user's system that `settings` names."""
    if settings.scenario == "clutter":
        from sampling_gpmpc_ros.examples.clutter import ClutterScenario

        return ClutterScenario(settings)
    if settings.scenario == "track" and settings.motion_model == DIFFERENTIAL:
        from sampling_gpmpc_ros.vehicles.differential.scenario import RobotScenario

        return RobotScenario(settings)
    if settings.scenario == "track":
        from sampling_gpmpc_ros.vehicles.car.scenario import RoadScenario

        return RoadScenario(settings)
    if settings.scenario == "park":
        from sampling_gpmpc_ros.examples.park import ParkScenario

        return ParkScenario(settings)
    if settings.scenario in ("overtake", "overtake_stop"):
        from sampling_gpmpc_ros.examples.overtake.scenario import OvertakeScenario

        return OvertakeScenario(settings)
    if settings.scenario == "quadrotor":
        from sampling_gpmpc_ros.examples.quadrotor import quadrotor

        return Scenario(settings, quadrotor())
    if settings.scenario == "pendulum":
        from sampling_gpmpc_ros.examples.pendulum import pendulum

        return Scenario(settings, pendulum())
    system = call_plugin("scenario", settings.scenario)
    if not (isinstance(system, System) and isinstance(system.problem, Problem)):
        raise InputError(f"scenario {settings.scenario}: must return a System with a Problem")
    return Scenario(settings, system)


class Driver(driver.Driver, ABC):
    """`Driver(settings)` is the controller that the node runs for these settings, without ROS."""

    def __new__(cls, settings: Settings) -> "Driver":
        if not isinstance(settings, Settings):
            raise InputError("settings: expected what load_settings returns")
        return make_scenario(settings).make_driver()  # type: ignore[return-value]

    def __init__(self, settings: Settings) -> None:
        """`__new__` has made the scenario's own kind of driver."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return driver.Driver in other.__mro__
