"""All that follows a command: status, samples, risk, diagnostics and the recording."""

import math
import time

from rclpy.node import Node

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.risk.guard import Guard, Report
from sampling_gpmpc_ros.mpc.risk.misses import EXPECTED
from sampling_gpmpc_ros.msg import Risk, Samples, Status
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, WARN, Diagnostics
from sampling_gpmpc_ros.ros.conversion import Measurement, to_header, to_sequence, to_stamp
from sampling_gpmpc_ros.ros.qos import LAST_WAIT
from sampling_gpmpc_ros.ros.recording import Recording

_LEVELS = {Outcome.OK: OK, Outcome.ARRIVED: OK, Outcome.TERMINAL_INPUT: ERROR}
_MODEL_PERIOD = 0.5
"""Between two looks at what the model has learned [s]."""


class Reporter:
    """Publishes `~/status`, `~/samples` and `~/risk`, and keeps the recording."""

    def __init__(self, node: Node, scenario: Scenario, diagnostics: Diagnostics) -> None:
        self._scenario, self._diagnostics = scenario, diagnostics
        self._status = node.create_publisher(Status, "~/status", 100)
        self._samples = node.create_publisher(Samples, "~/samples", 10)
        self._risk = node.create_publisher(Risk, "~/risk", 100)
        self._planned = to_header(0.0, "")  # of the last command that had a plan
        self._audit: Report | None = None
        self._recording: Recording | None = None
        self._record, self._recorded = "", -math.inf
        self._model_reported = -math.inf

    def record(self, path: str) -> None:
        """Go on in a new file at `path`, or in none if it is empty. InputError changes nothing."""
        columns = ("t", *self._scenario.measured_names, *self._scenario.input_names, "command_t")
        previous, self._recording = self._recording, Recording(path, columns) if path else None
        self._record, self._recorded = path, -math.inf
        if previous:
            previous.close(wait=False)
        target = f"to {self._recording.path}" if self._recording else "off"
        self._diagnostics.set("recording", OK, target)

    def report(
        self,
        command: Command,
        now: float,
        measurement: Measurement | None,
        plan: Plan | None,
        times_ms: tuple[float, float],
    ) -> None:
        """Tell of the `command` sent at `now`, with the `plan` of this step's solve, if any."""
        header = to_header(now, measurement.frame if measurement else "")
        self._planned = header if plan else self._planned
        if plan and self._samples.get_subscription_count():
            samples = Samples(header=header, dt=float(self._scenario.dt))
            samples.samples, samples.horizon = plan.inputs.shape[:2]
            samples.state_names = list(self._scenario.state_names)
            samples.input_names = list(self._scenario.input_names)
            samples.states = to_sequence(plan.states[..., : len(samples.state_names)])
            samples.inputs = to_sequence(plan.inputs)
            self._samples.publish(samples)
        status = Status(header=header, outcome=command.outcome.value, reason=command.reason)
        status.state_stamp = to_stamp(measurement.stamp if measurement else 0.0)
        status.prepare_ms, status.feedback_ms = times_ms
        status.margin, status.slack = float(command.margin), float(command.slack)
        status.constraint = plan.constraint if plan else ""
        self._status.publish(status)
        text = ": ".join(filter(None, (command.outcome.value, command.reason)))
        self._diagnostics.set("control", _LEVELS.get(command.outcome, WARN), text)
        if command.outcome is Outcome.MISMATCH:
            self._diagnostics.warn("model", command.reason)
        if measurement:
            self._add_row(measurement, command, now)

    def report_risk(self, guard: Guard) -> None:
        """Tell of the last plan's audit, if that is new. Not during a preparation."""
        if not (asked := self._scenario.settings.risk):
            return
        warning = guard.degradation or guard.out_of_reach
        self._diagnostics.set("risk", WARN if warning else OK, warning or f"asked for {asked:g}")
        if (report := guard.report) is None or report is self._audit:
            return
        self._audit = report
        figures = {
            "bound": report.audit.bound,
            "miss_rate": report.miss_rate,
            "expected_miss_rate": EXPECTED,
            "widening": report.widening,
        }
        counts = {
            "audited": report.audit.samples,
            "failed": report.audit.failure_count,
            "pool": report.pool,
            "trials": report.trials,
        }
        self._risk.publish(Risk(header=self._planned, asked=asked, **figures, **counts))
        self._diagnostics.attach("risk", {name: f"{value:.2g}" for name, value in figures.items()})

    def report_model(self, driver: Driver) -> None:
        """Show what `driver` has learned, and whether that is saved. Not during a preparation."""
        if time.monotonic() < self._model_reported + _MODEL_PERIOD:
            return
        self._model_reported = time.monotonic()
        values = {"device": driver.controller.device_note}
        for name, (mean, deviation) in driver.learned().items():
            values.update({name: f"{mean:.4g}", f"{name} deviation": f"{deviation:.2g}"})
        self._diagnostics.attach("model", values)
        if error := driver.save_error:
            self._diagnostics.set("learned_model", WARN, f"not saved: {error}")
        elif file := driver.settings.learned_model:
            self._diagnostics.set("learned_model", OK, f"to {file}")

    def close(self) -> None:
        """Wait for the last status to arrive, and end the recording."""
        self._status.wait_for_all_acked(LAST_WAIT)
        if self._recording:
            self._recording.close()

    def _add_row(self, measurement: Measurement, command: Command, now: float) -> None:
        if measurement.stamp < self._recorded:  # time jumped back: one file holds one stretch of it
            try:
                self.record(self._record)
            except InputError as error:
                self.record("")
                self._diagnostics.set("recording", WARN, str(error))
        if self._recording and measurement.stamp > self._recorded:
            self._recorded = measurement.stamp
            self._recording.add((measurement.stamp, *measurement.state, *command.input, now))
            if self._recording.error:
                self._diagnostics.set("recording", WARN, f"ended: {self._recording.error}")
