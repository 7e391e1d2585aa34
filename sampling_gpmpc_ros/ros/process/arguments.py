"""A node's command line: ROS arguments in, checked settings out.

ROS's own parser refuses a list that mixes integers and reals, and gives an empty list no value.
So parameters are rewritten before it sees them. Which of them apply to the node is left to ROS.
"""

import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import rclpy
import yaml
from rclpy.context import Context
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.process.parameter_files import WITNESS, ParameterFile, check_reach
from sampling_gpmpc_ros.settings.loading import load_settings, scenario_of
from sampling_gpmpc_ros.settings.parameter_file import MAX_BYTES, ROS_OWN, parse_value
from sampling_gpmpc_ros.settings.schema import Settings

_EMPTY_LIST = "[]"


@contextlib.contextmanager
def ros_context(arguments: Sequence[str] = ()) -> Iterator[Context]:
    """ROS, started with `arguments`. It leaves signals alone, so a last command can be sent."""
    context = Context()
    with tempfile.TemporaryDirectory() as folder:
        rewritten = list(_rewritten(arguments, Path(folder)))
        try:
            rclpy.init(
                args=rewritten, context=context, signal_handler_options=SignalHandlerOptions.NO
            )
        except RuntimeError as error:
            cause = re.sub(r", at \S+:\d+", "", str(error))
            for given, used in zip(arguments, rewritten, strict=True):
                cause = cause.replace(used, given)
            raise InputError(f"ROS did not start: {cause}") from None
    try:
        yield context
    finally:
        context.try_shutdown()


def read_settings(name: str, context: Context, arguments: Sequence[str]) -> Settings:
    """The settings that `arguments`, with which `context` was started, give the node `name`."""
    probe = Node(
        name,
        context=context,
        enable_rosout=False,
        start_parameter_services=False,
        automatically_declare_parameters_from_overrides=True,
    )
    given = {key: each.value for key, each in probe.get_parameters_by_prefix("").items()}
    node = f"{probe.get_namespace().rstrip('/')}/{probe.get_name()}"
    probe.destroy_node()
    if not isinstance(given["use_sim_time"], bool):
        raise InputError(f"use_sim_time: expected true or false, got {given['use_sim_time']!r}")
    values: dict[str, Any] = {
        key: [] if value == _EMPTY_LIST else value
        for key, value in given.items()
        if key.split(".")[0] not in ROS_OWN and not key.startswith(WITNESS)
    }
    pairs = enumerate(itertools.pairwise(arguments), start=1)
    files = [ParameterFile(file, index) for index, (flag, file) in pairs if flag == "--params-file"]
    check_reach(files, given, node)
    return load_settings(scenario_of(values), {k: v for k, v in values.items() if k != "scenario"})


def _rewritten(arguments: Sequence[str], folder: Path) -> Iterator[str]:
    for index, (flag, argument) in enumerate(zip(["", *arguments], arguments, strict=False)):
        if flag == "--params-file":
            tree = ParameterFile(argument, index).tree
            copy = folder / f"{index}.yaml"
            copy.write_text(_dumped(_digestible(tree)), encoding="utf-8")
            yield str(copy)
        elif flag in ("-p", "--param"):
            key, assigns, text = argument.partition(":=")
            if not assigns:
                raise InputError(f"{flag} {argument}: expected KEY:=VALUE")
            value = _digestible(parse_value(key, text) if text else "")
            yield f"{key}:={_dumped([value], flow=True).strip()[1:-1]}"
        else:
            yield argument


def _digestible(value: Any) -> Any:
    """What ROS cannot hold becomes text, which the schema refuses if it is one of our values."""
    if isinstance(value, dict):
        return {name: _digestible(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    kinds = {type(item) for item in value}
    if kinds == {int, float}:
        return [float(item) for item in value]
    if kinds in ({int}, {float}, {bool}):
        return value
    return [str(item) for item in value] or _EMPTY_LIST


def _dumped(tree: Any, flow: bool = False) -> str:
    return yaml.safe_dump(
        tree, default_flow_style=flow, sort_keys=False, allow_unicode=True, width=MAX_BYTES
    )
