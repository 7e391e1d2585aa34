"""Reading ROS 2 parameter files without ROS."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.text import read_text

MAX_BYTES = 1_000_000
SECTION = "ros__parameters"
OUR_NODES = ("controller", "plant")
WILDCARDS = ("**", "*")
ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")


class _Loader(yaml.SafeLoader):
    """YAML as ROS reads it: 1e-3 is a number, and there are no aliases."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.MarkedYAMLError(
                problem="ROS does not accept aliases", problem_mark=self.peek_event().start_mark
            )
        return super().compose_node(parent, index)


class _StrictLoader(_Loader):
    """A key may be given only once."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"),
    list("-+.0123456789"),
)


def parse_value(source: str, text: str, repeats: bool = False) -> Any:
    """Parse YAML `text`, whose keys are unique unless `repeats`. An error names `source`."""
    try:
        return yaml.load(text, _Loader if repeats else _StrictLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{source}: not valid YAML: {line}{error.problem}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_parameter_file(path: Path) -> dict[str, Any]:
    """The values for `controller` and `plant`, by dotted key.

    Wildcard sections apply first. Sections of other nodes are passed over, unless the file has
    just one, which is then taken to be a renamed controller's.
    """
    sections = list(_sections(path, "", parse_value(str(path), read_text(path, MAX_BYTES))))
    ours = [values for node, values in sections if node in WILDCARDS]
    ours += [values for node, values in sections if node in OUR_NODES]
    if not ours and len(sections) == 1:
        ours = [sections[0][1]]
    if not ours:
        raise InputError(f"{path}: no '{SECTION}' section for '/**', 'controller' or 'plant'")
    return {
        key: value
        for values in ours
        for key, value in dotted("", values)
        if key.split(".")[0] not in ROS_OWN
    }


def _sections(path: Path, node: str, tree: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(tree, dict):
        where = f"{node}: " if node else ""
        raise InputError(f"{path}: {where}expected parameters below '/**:' and '{SECTION}:'")
    for key, value in tree.items():
        if key == SECTION and node and isinstance(value, (dict, type(None))):
            yield node.rsplit("/", 1)[-1], value or {}
        else:
            yield from _sections(path, str(key), value)


def dotted(prefix: str, tree: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each value in `tree` with its dotted key, after `prefix`."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from dotted(f"{prefix}{key}.", value)
        else:
            yield f"{prefix}{key}", value
