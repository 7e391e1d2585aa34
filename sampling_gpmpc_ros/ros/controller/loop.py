"""The control loop of a configured node: which command goes out, and when."""

import dataclasses
import math
import time
import traceback
from collections.abc import Callable

from nav_msgs.msg import Odometry
from rclpy.node import Node

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.msg import State
from sampling_gpmpc_ros.ros.controller.applied import AppliedInputs
from sampling_gpmpc_ros.ros.controller.commands import Commands
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, WARN, Diagnostics
from sampling_gpmpc_ros.ros.controller.markers import Markers
from sampling_gpmpc_ros.ros.controller.phases import ModelSwap, Preparation
from sampling_gpmpc_ros.ros.controller.reporting import Reporter
from sampling_gpmpc_ros.ros.controller.states import States
from sampling_gpmpc_ros.ros.controller.surroundings import Surroundings
from sampling_gpmpc_ros.ros.controller.timing import Cadence
from sampling_gpmpc_ros.ros.conversion import Measurement
from sampling_gpmpc_ros.ros.nav2.goals import Goals
from sampling_gpmpc_ros.ros.nav2.speed_limit import SpeedLimitTopic
from sampling_gpmpc_ros.ros.process.spinning import STEADY, Alarm
from sampling_gpmpc_ros.settings.schema import Settings


class ControlLoop:
    """One command a period while active, from the first usable state on.

    A state that is due starts the feedback phase, at once or when the preparation is done. At the
    deadline a command goes out in any case: solved from an older state, taken from the last plan,
    or the stopping one. After a fault the driver starts afresh, from the command that is acting.
    """

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        diagnostics: Diagnostics,
        model_failed: Callable[[str], None],
    ) -> None:
        self._node, self._diagnostics, self._dt = node, diagnostics, scenario.dt
        self._simulated = bool(node.get_parameter("use_sim_time").value)
        # The topics come first: a path sent while the driver compiles must not be lost.
        self._surroundings = Surroundings(
            node, scenario, diagnostics, lambda: self._driver, self._step_if_due
        )
        self._states = States(node, scenario, diagnostics, self._on_state)
        self._commands = Commands(node, scenario)
        self._applied = AppliedInputs(node, scenario, diagnostics)
        self._reporter = Reporter(node, scenario, diagnostics)
        self._markers = Markers(node, scenario, self._surroundings)
        self._driver = scenario.make_driver()
        self._settings, path = scenario.settings, self._surroundings.path
        self._goals = Goals(node, path, lambda: self._driver, self._rest, self._wake)
        self._limit = SpeedLimitTopic(node, diagnostics, self._apply_limit) if path else None
        self._models = ModelSwap(node, self._driver, diagnostics, model_failed)
        self._preparation = Preparation(node, self._driver, self._models.swap, self._on_prepared)
        clock = None if self._simulated else STEADY  # the system's clock may be set back
        self._deadline = Alarm(node, lambda: self._step(overdue=True), clock)
        self._cadence = Cadence(self._dt)
        self._active = self._step_due = False
        self._in_charge = False  # the driver has taken over since activation
        self._planning = False  # the driver has been reset since the last fault
        self._solved = False  # and has given a command since
        self._last: Command | None = None  # since activation
        self._last_time = 0.0  # of that command
        self._plan: Plan | None = None  # of the last step
        self._pending_fault = ""  # stops the next step
        self._clock = 0.0
        self._unreported = 0.0  # work done since the last command [s]
        self._reporter.record(scenario.settings.record)
        self._reporter.report_model(self._driver)
        self._reporter.report_risk(self._driver.controller.guard)
        node.get_logger().info(self._driver.controller.device_note)

    def activate(self) -> None:
        """Begin with the next state."""
        self._states.forget()
        self._cadence = Cadence(self._dt)
        self._active, self._planning, self._step_due = True, False, False
        self._pending_fault = ""
        self._diagnostics.set("timing")
        self._goals.open()
        self._step(overdue=True)

    def deactivate(self, reason: str) -> None:
        """Send a last, stopping command, without waiting for a preparation."""
        self._goals.shut(reason)
        self._active = self._in_charge = False
        self._deadline.cancel()
        if self._last and not self._goals.idle:
            self._send_last(reason)
        self._last = None
        self._commands.await_delivery()
        for subject in ("control", "state"):
            self._diagnostics.set(subject, OK, "inactive")

    def retune(self, settings: Settings, keys: set[str]) -> None:
        """Take over the live parameters `keys`, all or (InputError) none."""
        if "model" in keys:
            self._driver.check_model(settings)
        self._driver.retune(self._limited(settings))
        try:
            if "record" in keys:
                self._reporter.record(settings.record)
        except InputError:
            self._apply_limit()
            raise
        self._settings, self._states.timeout = settings, settings.get_state_timeout(self._dt)
        if "model" in keys:
            self._models.load(settings)

    def close(self) -> None:
        """End all threads, and save what was learned."""
        self._goals.close()
        for part in (self._reporter, self._preparation, self._models, self._surroundings):
            part.close()
        self._driver.close()
        if error := self._driver.save_error:
            self._node.get_logger().error(f"learned_model: not saved: {error}")

    def _limited(self, settings: Settings) -> Settings:
        return self._limit.applied(settings) if self._limit else settings

    def _apply_limit(self) -> None:
        self._driver.retune(self._limited(self._settings))

    def _send_last(self, reason: str) -> None:
        if self._last:
            now, self._planning = self._now(), False
            self._last = command = self._driver.stop(reason, now, last=True)
            self._commands.publish(command, now, self._states.latest)
            self._reporter.report(command, now, None, None, (0.0, 0.0))

    def _rest(self, reason: str, failed: bool) -> None:
        self._send_last(reason)
        if not failed:  # that last command is nothing to warn of
            self._diagnostics.set("control", OK, f"idle: {reason}")

    def _wake(self) -> None:
        """Another may have driven meanwhile."""
        self._in_charge = self._planning = False

    def _now(self) -> float:
        clock = 1e-9 * self._node.get_clock().now().nanoseconds
        if clock < self._clock - self._dt:
            self._states.forget()
            self._surroundings.time_jumped(clock)
            self._cadence = Cadence(self._dt)
            self._pending_fault = f"time jumped back by {self._clock - clock:.3g} s"
            self._diagnostics.warn("timing", self._pending_fault)
        self._clock, latest = clock, self._states.latest
        # A simulator's state may overtake the /clock message of the same instant.
        return max(clock, latest.stamp) if self._simulated and latest else clock

    def _on_state(self, message: Odometry | State) -> None:
        if self._active and self._states.accept(message, self._now()):
            self._step_due |= self._cadence.state_arrived(self._now()) or not self._in_charge
            self._surroundings.listen()
            self._step_if_due()

    def _step_if_due(self) -> None:
        if self._active and self._step_due:
            self._step(overdue=False)

    def _on_prepared(self, error: BaseException | None) -> None:
        self._unreported += self._preparation.seconds
        if error:
            self._note_failure(error)
        else:
            self._reporter.report_model(self._driver)
            self._reporter.report_risk(self._driver.controller.guard)
        if self._active and self._step_due:
            self._step(overdue=False)
        elif self._active:
            self._draw()

    def _step(self, overdue: bool) -> None:
        started, now = time.perf_counter(), self._now()
        state, idle = self._states.latest, self._goals.idle
        fault = self._pending_fault or self._states.fault(now)
        self._pending_fault, self._plan = "", None
        try:
            if state and not fault:
                fault = self._surroundings.update(state, now)
            if state and not fault and not idle:
                command = self._drive(state, now, overdue)
            else:
                command = self._halt(idle or fault, now)
        except Exception as error:  # a user's system, or a state beyond all reason
            self._note_failure(error)
            fault, self._pending_fault = self._pending_fault, ""
            command = self._halt(fault, now)
        if command:
            self._commands.publish(command, now, state, quiet=bool(idle))
            self._last, self._last_time = command, now
            self._report(command, now, started)
            self._step_due = False
        if command or overdue:
            self._cadence.stepped(now)
            self._deadline.set(self._cadence.deadline - self._clock)
        if command:
            self._goals.note(command, state, now, self._surroundings.misplaced)
        if idle:
            self._diagnostics.set("control", OK, f"idle: {idle}")
        elif fault:
            self._diagnostics.set("control", ERROR if command else WARN, f"stopping: {fault}")
        self._diagnostics.flush()
        if command and (fault or idle):
            self._draw()

    def _halt(self, fault: str, now: float) -> Command | None:
        """Until there has been a state the steering is unknown, so as a rule nothing is sent."""
        self._planning, state = False, self._states.latest
        if state and not (self._in_charge or self._preparation.running):
            self._restart(state, now)
        if self._in_charge or self._driver.settings.command_before_state or self._goals.active:
            return self._driver.stop(fault, now)
        return None

    def _drive(self, state: Measurement, now: float, overdue: bool) -> Command | None:
        path = self._surroundings.path
        if path and path.reframed:
            self._planning = False
        busy = self._preparation.running or (path and path.pending)
        if not self._planning and not busy:
            self._restart(state, now)
            self._planning, self._solved = True, False
            self._preparation.start()
        if self._planning and not self._preparation.running:
            age = max(now - state.stamp, 0.0)
            applied = self._applied.compute_mean(self._last_time, now) if self._solved else None
            command = self._driver.feedback(state.state, now, age, applied)
            if not self._solved:
                self._cadence.align()
            self._solved = True
            self._plan = None if math.isnan(command.margin) else self._driver.plan
            self._preparation.start()
            return command
        if not overdue:
            return None
        if not self._last:
            return None  # the first preparation takes several periods
        if not self._planning:
            return self._driver.stop(self._last.reason or "starting afresh", now)
        command = self._driver.skip(now)
        if not self._solved:
            return dataclasses.replace(command, outcome=Outcome.STOPPING, reason="starting afresh")
        self._diagnostics.warn("timing", f"the preparation overran its {1e3 * self._dt:g} ms")
        return command

    def _restart(self, state: Measurement, now: float) -> None:
        if self._in_charge and self._last:
            self._driver.reset(state.state, now, self._last.input)
        else:
            self._driver.take_over(state.state, now, state.yaw_rate)
        self._in_charge = True

    def _report(self, command: Command, now: float, started: float) -> None:
        sent, state = time.perf_counter(), self._states.latest
        times_ms = (1e3 * self._unreported, 1e3 * (sent - started))
        self._reporter.report(command, now, state, self._plan, times_ms)
        if state:
            self._markers.note(state)
        mismatch = command.outcome is Outcome.MISMATCH  # the weightier news of the model
        if self._plan and not mismatch and (outside := self._driver.outside_data()):
            self._diagnostics.warn("model", outside)
        self._unreported = time.perf_counter() - sent

    def _draw(self) -> None:
        spare = self._cadence.opening - self._now()
        if state := self._states.latest:
            self._markers.publish(state, self._plan, self._driver, spare)

    def _note_failure(self, error: BaseException) -> None:
        self._pending_fault = f"the controller failed: {type(error).__name__}: {error}"
        details = "".join(traceback.format_exception(error))
        self._node.get_logger().error(details, throttle_duration_sec=10.0)
