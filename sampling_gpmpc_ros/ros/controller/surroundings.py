"""All that a system is told besides its state: a reference, or a car's path and what it sees."""

from collections.abc import Callable
from typing import Protocol

from rclpy.node import Node

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, WARN, Diagnostics
from sampling_gpmpc_ros.ros.controller.frames import Frames
from sampling_gpmpc_ros.ros.controller.obstacles import ObstacleTopic
from sampling_gpmpc_ros.ros.controller.path import PathTopic
from sampling_gpmpc_ros.ros.controller.reference import ReferenceTopic
from sampling_gpmpc_ros.ros.controller.sensors import MapTopic, ScanTopic
from sampling_gpmpc_ros.ros.conversion import Measurement
from sampling_gpmpc_ros.settings.scenarios import ROAD


class _Topic(Protocol):
    def update(self, state: Measurement, now: float) -> str:
        """Bring the driver up to date. Returns a warning, if any. InputError stops the car."""

    def time_jumped(self, now: float) -> None:
        """Time has jumped back to `now`."""


class Surroundings:
    """Keeps `driver()` up to date, and says when the surroundings forbid driving.

    Attributes:
        path: None but for the road car.
        obstacles: None but for a car.
        misplaced: why the last `update` could not place the road; empty if it could.
    """

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        diagnostics: Diagnostics,
        driver: Callable[[], Driver],
        after_path: Callable[[], None],
    ) -> None:
        settings, self._diagnostics = scenario.settings, diagnostics
        self.path: PathTopic | None = None
        self.obstacles: ObstacleTopic | None = None
        self._topics: dict[str, _Topic] = {}
        self.misplaced = ""
        self._frames = Frames(node, lambda: driver().settings.transform_timeout, scenario.is_car)
        if settings.scenario in ROAD:
            self._topics["path"] = self.path = PathTopic(
                node, settings.track_frame, self._frames, diagnostics, driver, after_path
            )
            if settings.use_scan:
                self._topics["scan"] = ScanTopic(node, self._frames, driver)
            if settings.use_map:
                self._topics["map"] = MapTopic(node, self._frames, driver)
        if scenario.is_car:
            self._topics["obstacles"] = self.obstacles = ObstacleTopic(node, self._frames, driver)
        self._reference: ReferenceTopic | None = None
        if not scenario.is_car and (problem := scenario.system.problem).parameter_names:
            self._reference = ReferenceTopic(node, problem, diagnostics, driver)
            self._topics["reference"] = self._reference

    def listen(self) -> None:
        """Read transforms between the steps, so that a step has few left to read."""
        self._frames.listen()

    def update(self, state: Measurement, now: float) -> str:
        """Hand all that has come to the driver. Returns why the car must stop, if it must."""
        self._frames.listen()
        faults = {}
        for subject, topic in self._topics.items():
            try:
                warning = topic.update(state, now)
            except InputError as error:
                faults[subject] = f"{subject}: {error}"
                self._diagnostics.set(subject, ERROR, str(error))
            else:
                self._diagnostics.set(subject, WARN if warning else OK, warning or "ok")
        self.misplaced = faults.get("path", "")
        return next(iter(faults.values()), "")

    def time_jumped(self, now: float) -> None:
        """Time has jumped back to `now`."""
        self._frames.time_jumped()
        for topic in self._topics.values():
            topic.time_jumped(now)

    def close(self) -> None:
        """End the threads that read long messages."""
        if self.path:
            self.path.close()
        if self._reference:
            self._reference.close()
