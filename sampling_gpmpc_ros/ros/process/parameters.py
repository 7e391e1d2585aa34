"""The schema as ROS parameters, and changes to them while a node runs."""

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter as RosParameter

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.field import Parameter
from sampling_gpmpc_ros.settings.loading import lookup, updated
from sampling_gpmpc_ros.settings.schema import Settings


def as_ros_parameters(settings: Settings) -> list[RosParameter]:
    """Every value in its own type, for a node's `parameter_overrides`."""
    return [
        RosParameter(parameter.key, RosParameter.Type.DOUBLE_ARRAY, list(value))
        if isinstance(value, tuple)
        else RosParameter(parameter.key, value=value)
        for parameter, value in settings.items()
    ]


class Parameters:
    """Declares the parameters of a node that was made with `as_ros_parameters(settings)`.

    Args:
        apply: takes new settings and the keys that were set, wholly or (InputError) not at all.
            Without it every parameter is read-only.
    """

    def __init__(
        self,
        node: Node,
        settings: Settings,
        apply: Callable[[Settings, set[str]], None] | None = None,
    ) -> None:
        self.settings = settings
        self._apply = apply
        for parameter, _ in settings.items():
            node.declare_parameter(parameter.key, descriptor=_descriptor(parameter, bool(apply)))
        node.add_on_set_parameters_callback(self._on_set)

    def _on_set(self, parameters: list[RosParameter]) -> SetParametersResult:
        try:
            self._change({parameter.name: parameter.value for parameter in parameters})
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _change(self, changes: dict[str, Any]) -> None:
        for key in changes:
            if key == "use_sim_time" or not (self._apply and lookup(key).live):
                raise InputError(f"{key}: read-only; restart the node to change it")
        settings = updated(self.settings, changes)
        if self._apply:
            self._apply(settings, set(changes))
        self.settings = settings


def _descriptor(parameter: Parameter, changeable: bool) -> ParameterDescriptor:
    limits = {"at least": parameter.minimum, "at most": parameter.maximum}
    constraints = [f"{word} {limit:.10g}" for word, limit in limits.items() if limit is not None]
    if parameter.maximum_steps:
        constraints[-1] += f" or {parameter.maximum_steps} steps"
    return ParameterDescriptor(
        description=parameter.description,
        additional_constraints=", ".join([*constraints, *parameter.choices]),
        read_only=not (changeable and parameter.live),
        dynamic_typing=True,  # the schema checks types, and takes an integer for a real
    )
