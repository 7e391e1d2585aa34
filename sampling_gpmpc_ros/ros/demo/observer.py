"""The record of a run across two processes."""

from collections import deque
from collections.abc import Callable

import numpy as np
from rclpy.node import Node

from sampling_gpmpc_ros.analysis.simulation import Recorder
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.msg import Samples, Status
from sampling_gpmpc_ros.ros.conversion import seconds
from sampling_gpmpc_ros.ros.plant.node import PlantStep

_LONGEST_WAIT = 10
"""For a command's status, in steps."""
_REMEMBERED = 100


class Observer:
    """Joins each step of the plant with the controller's status and samples, by their stamps.

    Attributes:
        recorder: holds the run.
        done: whether the goal or the last step is reached.
    """

    def __init__(self, scenario: Scenario, on_row: Callable[[], object]) -> None:
        self.recorder = Recorder(scenario)
        self.done = False
        self._scenario, self._on_row = scenario, on_row
        self._rows = 0
        self._steps: deque[PlantStep] = deque()
        self._statuses: deque[Status] = deque(maxlen=_REMEMBERED)
        self._samples: deque[Samples] = deque(maxlen=_LONGEST_WAIT)

    def listen(self, node: Node) -> None:
        """Subscribe through `node`, which is in the controller's namespace."""
        node.create_subscription(Samples, "controller/samples", self._on_samples, _LONGEST_WAIT)
        node.create_subscription(Status, "controller/status", self._on_status, _REMEMBERED)

    def on_step(self, step: PlantStep) -> None:
        """Take the plant's next step."""
        self._steps.append(step)
        self._join()

    def _on_samples(self, samples: Samples) -> None:
        self._samples.append(samples)

    def _on_status(self, status: Status) -> None:
        self._statuses.append(status)
        self._join()

    def _join(self) -> None:
        while self._steps and not self.done:
            step = self._steps[0]
            status = _stamped(self._statuses, step.stamp)
            if status is None and step.stamp is not None and len(self._steps) < _LONGEST_WAIT:
                return
            self._add(self._steps.popleft(), status)

    def _add(self, step: PlantStep, status: Status | None) -> None:
        command = Command(step.input, Outcome.STOPPING, "the controller fell silent")
        times_ms = (0.0, 0.0)
        if status:
            outcome = Outcome(status.outcome)
            command = Command(step.input, outcome, status.reason, status.slack, status.margin)
            times_ms = (status.prepare_ms, status.feedback_ms)
        time, predictions = self._rows * self._scenario.dt, self._predictions(step)
        self.recorder.add(time, step.state, step.measured, command, *times_ms, predictions)
        self._rows += 1
        arrived = self.recorder.check(time + self._scenario.dt, step.next_state)
        lost = not np.isfinite(step.next_state).all()
        self.done = arrived or lost or self._rows >= self._scenario.steps
        self._on_row()

    def _predictions(self, step: PlantStep) -> Array | None:
        if samples := _stamped(self._samples, step.stamp):
            return np.reshape(samples.states, (samples.samples, samples.horizon + 1, -1))
        return None


def _stamped(
    messages: deque[Status] | deque[Samples], stamp: float | None
) -> Status | Samples | None:
    return next((each for each in reversed(messages) if seconds(each.header.stamp) == stamp), None)
