"""Prints docs/parameters.md from the schema."""

from typing import Any

from sampling_gpmpc_ros.settings.car import ROBOT_PRESET, CarSettings
from sampling_gpmpc_ros.settings.field import Parameter
from sampling_gpmpc_ros.settings.loading import parameters
from sampling_gpmpc_ros.settings.mpc import MpcSettings
from sampling_gpmpc_ros.settings.nav2 import Nav2Settings
from sampling_gpmpc_ros.settings.node import NodeSettings
from sampling_gpmpc_ros.settings.scenarios import CARS, ROAD
from sampling_gpmpc_ros.settings.schema import PRESETS

_HEAD = """# Parameters

The nodes and `gpmpc` take the same parameters, from a ROS parameter file or as `--set KEY=VALUE`.
An unknown key, a wrong type, a value out of range, or one that the scenario would ignore is
refused. An integer is accepted for a real number. **Live** ones can be changed on a running node.
**Road** ones are for `track`, `park` and `clutter`;
**Vehicles** adds `overtake` and `overtake_stop`.
Where a range also gives steps, a system of your own gets the longer of the two limits.
A robot ignores those of a car's axles, steering, jerk and tyres.

```yaml
/**:
  ros__parameters:
    scenario: track
    samples: 50
    plant:
      model: dynamic
```

`gpmpc` reads the sections `/**`, `controller` and `plant`, or a file's only section.
"""
_LONGEST_LIST = 10


def reference_page() -> str:
    """The page, in Markdown."""
    groups = {
        "Controller": MpcSettings(),
        "Vehicle and plant": CarSettings(),
        "Nodes": NodeSettings(),
        "Nav2": Nav2Settings(),
    }
    sections = {title: [each for each, _ in group.items()] for title, group in groups.items()}
    grouped = {each.key for section in sections.values() for each in section}
    others = [each for each in parameters().values() if each.key not in grouped]
    lines = [_HEAD]
    for title, section in {"Scenario": others, **sections}.items():
        lines += [f"## {title}\n", "| Key | Default | Range | Meaning |", "|---|---|---|---|"]
        lines += [*map(_row, section), ""]
    lines += ["## Defaults that a scenario changes\n", "| Scenario | Values |", "|---|---|"]
    presets = {f"`{name}`": preset for name, preset in PRESETS.items()}
    for name, preset in {**presets, "Then `motion_model` differential": ROBOT_PRESET}.items():
        values = ", ".join(f"`{key}` {_shown(value)}" for key, value in preset.items())
        lines.append(f"| {name} | {values} |")
    return "\n".join([*lines, ""])


def _row(parameter: Parameter) -> str:
    limits = ", ".join(parameter.choices)
    if parameter.minimum is not None:
        most = "" if parameter.maximum is None else f" to {_shown(parameter.maximum)}"
        if parameter.maximum_steps:
            most += f", or {parameter.maximum_steps} steps"
        limits = _shown(parameter.minimum) + (most or " or more")
    only = {ROAD: " **Road.**", CARS: " **Vehicles.**", (): ""}[parameter.only]
    meaning = parameter.description + only + " **Live.**" * parameter.live
    return f"| `{parameter.key}` | {_shown(parameter.default)} | {limits} | {meaning} |"


def _shown(value: Any) -> str:
    if isinstance(value, tuple) and len(value) > _LONGEST_LIST:
        return f"({len(value)} numbers)"
    if isinstance(value, tuple):
        return f"[{', '.join(f'{each:.3g}' for each in value)}]" if value else "empty"
    if isinstance(value, (bool, str)):
        return str(value).lower() or "empty"
    return "2⁶³ − 1" if value == 2**63 - 1 else f"{value:.7g}"


if __name__ == "__main__":
    print(reference_page(), end="")
