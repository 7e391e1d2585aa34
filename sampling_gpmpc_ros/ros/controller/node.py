"""The `controller` node: lifecycle and parameters around a `ControlLoop`."""

import functools
import gc
import traceback
from collections.abc import Callable
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.context import Context
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.parameter import Parameter

from sampling_gpmpc_ros.errors import InputError, explained
from sampling_gpmpc_ros.jit.progress import redirect_progress
from sampling_gpmpc_ros.ros.controller.bond import Bond
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, Diagnostics
from sampling_gpmpc_ros.ros.controller.loop import ControlLoop
from sampling_gpmpc_ros.ros.process.parameters import Parameters, as_ros_parameters
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.threads import limit_threads

_SUCCESS = TransitionCallbackReturn.SUCCESS


class ControllerNode(LifecycleNode):
    """With `autostart` it is active once made, or raises InputError."""

    def __init__(self, settings: Settings, context: Context) -> None:
        overrides = as_ros_parameters(settings)
        super().__init__("controller", context=context, parameter_overrides=overrides)
        self._loop: ControlLoop | None = None
        self._failure = ""
        self._reverting = False
        self._bond = Bond(self)
        self._tuning = Parameters(self, settings, self._retune)
        self._diagnostics = Diagnostics(self)
        self._diagnostics.set("control", OK, "unconfigured")
        self._lasting = [entity for entity, _ in self._entities()]
        for service in self.services:
            if service.srv_type is ChangeState:
                service.callback = functools.partial(self._on_change_state, service.callback)
        self._starting = settings.autostart
        if settings.autostart:
            if self.trigger_configure() != _SUCCESS:
                self.destroy_node()
                raise InputError(self._failure)
            self.trigger_activate()
        self._starting = False

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Compile and warm up all that a step needs."""
        settings = self._tuning.settings
        try:
            with redirect_progress(self.get_logger().info):
                scenario = make_scenario(settings)
                self._loop = ControlLoop(self, scenario, self._diagnostics, self._revert_model)
        except Exception as error:  # rclpy would swallow it without a word
            self._release()
            self._failure = explained(error) or traceback.format_exc()
            self._diagnostics.set("control", ERROR, f"not configured: {self._failure}")
            if not self._starting:
                self._diagnostics.flush()
            return TransitionCallbackReturn.FAILURE
        limit_threads(settings.threads)  # again, for the libraries loaded since the start
        # A full collection of all that is loaded by now would take longer than a period.
        gc.collect()
        gc.freeze()
        self._diagnostics.set("control", OK, "inactive")
        return _SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Control from the next state on."""
        if self._loop:
            self._loop.activate()
        self._bond.form()
        return _SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Send a last, stopping command."""
        if self._loop:
            self._loop.deactivate("deactivated")
        self._bond.dissolve()
        return _SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Stop, if need be, and drop all that configuring made."""
        self._release()
        self._diagnostics.set("control", OK, "unconfigured")
        return _SUCCESS

    on_shutdown = on_error = on_cleanup

    def destroy_node(self) -> None:
        """Stop the system first."""
        self._release()
        super().destroy_node()

    def _on_change_state(
        self, change: Callable[..., Any], request: ChangeState.Request, reply: ChangeState.Response
    ) -> ChangeState.Response:
        """rclpy ends the process over the number of a transition that the state does not have."""
        try:
            return change(request, reply)
        except RuntimeError:
            self.get_logger().warning(f"transition {request.transition.id} is not available now")
            reply.success = False
            return reply

    def _release(self) -> None:
        if loop := self._loop:
            self._loop = None
            loop.deactivate("shutting down")
            loop.close()
        self._bond.dissolve()
        for entity, destroy in self._entities():
            if entity not in self._lasting:
                destroy(entity)
        self._diagnostics.clear()
        gc.unfreeze()

    def _entities(self) -> list[tuple[Any, Any]]:
        kinds = (
            (self.publishers, self.destroy_publisher),
            (self.subscriptions, self.destroy_subscription),
            (self.timers, self.destroy_timer),
            (self.guards, self.destroy_guard_condition),
        )
        return [(entity, destroy) for entities, destroy in kinds for entity in entities]

    def _retune(self, settings: Settings, keys: set[str]) -> None:
        if self._loop:
            self._loop.retune(settings, set() if self._reverting else keys)

    def _revert_model(self, model: str) -> None:
        self._reverting = True
        self.set_parameters([Parameter("model", value=model)])
        self._reverting = False
