"""Which of a node's parameter files are its own.

A bring-up may give every node the files of all. Those of other nodes must pass. But a file that was
meant for this node and misses it, by a misspelt name or another namespace, must not: a real car
would set off on the defaults.
"""

import difflib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.text import read_text
from sampling_gpmpc_ros.settings.loading import parameters
from sampling_gpmpc_ros.settings.parameter_file import (
    MAX_BYTES,
    OUR_NODES,
    ROS_OWN,
    SECTION,
    WILDCARDS,
    parse_value,
)

WITNESS = "_file_at_"
"""With its file's number, a key added to each section of ours to see whether it applies."""
_EVERYONES = (*ROS_OWN, "autostart")
"""Parameters that say nothing about whom a section is for."""
_MISSPELT = 0.85
"""How alike a name must be to one of ours to count as a misspelling of it, from 0 to 1."""


class ParameterFile:
    """A file as ROS is to see it.

    Attributes:
        tree: its content, less the wildcard sections' parameters that are all for other nodes.
        nodes: the names of the sections that have parameters of ours.
    """

    def __init__(self, name: str, number: int) -> None:
        self.name, self.witness = name, f"{WITNESS}{number}"
        self.tree = _parsed(name)
        self.nodes: list[str] = []
        if not (sections := list(_sections("", self.tree))):
            raise InputError(f"{name}: has no '{SECTION}' section with parameters")
        for node, values in sections:
            if any(map(_is_ours, values)):
                self.nodes.append(node)
                values[self.witness] = True
                continue
            if node in WILDCARDS:
                for key in set(values) - set(_EVERYONES):
                    del values[key]
            values[WITNESS] = True  # ROS refuses a section that is empty

    @property
    def names_our_node(self) -> bool:
        """Whether it has parameters of ours under a wildcard or about the name of our nodes."""
        return any(node in WILDCARDS or _resembles(node, OUR_NODES) for node in self.nodes)


def check_reach(files: Sequence[ParameterFile], given: Mapping[str, Any], node: str) -> None:
    """Raise InputError if a file misses `node`, to which ROS has `given` these parameters."""
    missed = [file for file in files if file.witness not in given]
    for file in missed:
        others_suffice = len(missed) < len(files) or ("scenario" in given and not file.nodes)
        if file.names_our_node or not others_suffice:
            raise InputError(
                f"{file.name}: has no parameter for the node {node}; '/**' matches any"
            )


def _parsed(name: str) -> Any:
    """Ours may not give a key twice. ROS lets others do so, and takes the last."""
    text = read_text(Path(name), MAX_BYTES)
    try:
        return parse_value(name, text)
    except InputError as error:
        tree = parse_value(name, text, repeats=True)
        ours = (*WILDCARDS, *OUR_NODES)
        if any(node in ours and any(map(_is_ours, keys)) for node, keys in _sections("", tree)):
            raise error from None
        return tree


def _sections(node: str, tree: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """The last part of each node's name, and its parameters."""
    if not isinstance(tree, dict):
        return
    if SECTION in tree and isinstance(values := tree[SECTION] or {}, dict):
        tree[SECTION] = values
        yield node.rsplit("/", 1)[-1], values
    else:
        for key, branch in tree.items():
            yield from _sections(str(key), branch)


def _is_ours(key: Any) -> bool:
    ours = {name.split(".")[0] for name in parameters()}
    return key not in _EVERYONES and _resembles(str(key).split(".")[0], ours)


def _resembles(name: str, names: Collection[str]) -> bool:
    return bool(difflib.get_close_matches(name.lower(), names, n=1, cutoff=_MISSPELT))
