"""Settings from a scenario's name, a parameter file and overrides."""

import dataclasses
import difflib
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.plugins import PLUGIN
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL, ROBOT_PRESET
from sampling_gpmpc_ros.settings.field import Group, Parameter
from sampling_gpmpc_ros.settings.parameter_file import parse_value, read_parameter_file
from sampling_gpmpc_ros.settings.schema import PRESETS, Settings

G = TypeVar("G", bound=Group)


@functools.cache
def parameters() -> dict[str, Parameter]:
    """The schema, by dotted key."""
    return {parameter.key: parameter for parameter, _ in Settings().items()}


def flatten(settings: Settings) -> dict[str, Any]:
    """Every value, by dotted key."""
    return {parameter.key: value for parameter, value in settings.items()}


def lookup(key: str) -> Parameter:
    """The parameter called `key`; InputError, with the nearest key, if there is none."""
    if key not in parameters():
        close = difflib.get_close_matches(str(key).lower(), parameters(), n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        raise InputError(f"{key}: no such parameter{hint}")
    return parameters()[key]


def updated(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """A copy of `settings` with all of `changes`, given by dotted key, or InputError."""
    return _replaced(settings, {key: lookup(key).coerce(value) for key, value in changes.items()})


def scenario_of(values: Mapping[str, Any]) -> Any:
    """The one that they name, or else the default for their `motion_model`."""
    robot = values.get("motion_model") == DIFFERENTIAL
    return values.get("scenario", "track" if robot else Settings.scenario)


def make_settings(values: Mapping[str, Any]) -> Settings:
    """The preset of `values["scenario"]`, overridden by `values`."""
    scenario = lookup("scenario").coerce(scenario_of(values))
    values, robot = {**values, "scenario": scenario}, values.get("motion_model") == DIFFERENTIAL
    preset = PRESETS.get(scenario, {})
    if robot and scenario == "track":
        preset = {**preset, **ROBOT_PRESET}
    if values.get("backend") == "torch":
        preset = {**preset, "sampler": "forward"}  # the only one that it applies to
    return updated(Settings(), {**preset, **values})


def load_settings(scenario: str | Path, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Settings of a shipped scenario, a `package.module:function` or a ROS parameter file."""
    name = str(scenario)
    if name in PRESETS or PLUGIN.fullmatch(name):
        values = {"scenario": name}
    elif Path(name).suffix or Path(name).is_file():
        values = read_parameter_file(Path(name))
        try:
            values = {key: lookup(key).coerce(value) for key, value in values.items()}
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    else:
        raise InputError(f"{name}: neither a scenario ({', '.join(PRESETS)}) nor a parameter file")
    return make_settings({**values, **(overrides or {})})


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read KEY=VALUE texts. A list may be written with or without its brackets."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        default = lookup(key).default
        if isinstance(default, tuple) and not text.startswith("["):
            text = f"[{text}]"
        overrides[key] = text if isinstance(default, str) else parse_value(key, text)
    return overrides


def _replaced(group: G, changes: Mapping[str, Any]) -> G:
    fields = {}
    for field in dataclasses.fields(group):
        value = getattr(group, field.name)
        if isinstance(value, Group):
            fields[field.name] = _replaced(value, changes)
        else:
            fields[field.name] = changes.get(group.prefix + field.name, value)
    return type(group)(**fields)
