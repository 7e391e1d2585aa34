"""Finds the symbols and expressions that a field of a `Problem` lists."""

from collections.abc import Sequence

import casadi as ca

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.learning.equations import Expression

_COMPARED_DEPTH = 16
"""Two expressions are equal if their graphs are, to this depth."""


def find_state_indices(
    name: str, listed: Expression, state: ca.SX, others: Sequence[ca.SX] = ()
) -> list[int]:
    """Return the indices of the states that the field `name` has `listed`.

    InputError if it lists anything else, except the expressions `others`.
    """
    indices = {each.element_hash(): index for index, each in enumerate(state.elements())}
    found = set()
    for entry in _as_list(listed):
        for symbol in entry.elements() if isinstance(entry, ca.SX) else [None]:
            if symbol is not None and symbol.element_hash() in indices:
                found.add(indices[symbol.element_hash()])
            elif symbol is None or not find_listed(symbol, others):
                raise InputError(f"{name}: expected symbols of the state, got {entry!r}")
    return sorted(found)


def find_listed(listed: Expression, expressions: Sequence[ca.SX]) -> list[int]:
    """Return the indices of the scalar `expressions` that are `listed`."""
    scalars = [each for entry in _as_list(listed) for each in entry.elements()]
    return [
        index
        for index, expression in enumerate(expressions)
        if any(ca.is_equal(each, expression, _COMPARED_DEPTH) for each in scalars)
    ]


def _as_list(value: Expression) -> list[Expression]:
    return list(value) if isinstance(value, (list, tuple)) else [value]
