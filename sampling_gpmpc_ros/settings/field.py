"""How a parameter is declared, and how a value is checked against its declaration."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from sampling_gpmpc_ros.errors import InputError

T = TypeVar("T")
MAX_LIST_LENGTH = 5000


@dataclass(frozen=True)
class Parameter:
    """One parameter. Its type is its default's: bool, int, float, str or a tuple of floats."""

    key: str
    default: Any
    description: str
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    live: bool = False
    """Whether a running node accepts a change."""
    only: tuple[str, ...] = ()
    """The scenarios that use it; empty for all."""
    maximum_steps: int = 0
    """For a time: if this many of the system's steps exceed `maximum`, they are the limit."""

    def check_time_limit(self, value: float, dt: float) -> None:
        """Raise InputError if `value` [s] is above the limit for a system whose step is `dt`."""
        assert self.maximum is not None
        if value > (limit := max(self.maximum, self.maximum_steps * dt * (1 + 1e-12))):
            raise self._refusal(f"at most {limit:.10g}", value)

    def coerce(self, value: object) -> Any:
        """Return `value` in this parameter's type, or raise InputError."""
        if isinstance(self.default, bool):
            if not isinstance(value, bool):
                raise self._refusal("true or false", value)
            return value
        if isinstance(self.default, str):
            if not isinstance(value, str):
                raise self._refusal("text", value)
            if self.choices and value not in self.choices:
                raise self._refusal("one of " + ", ".join(self.choices), value)
            return value
        if isinstance(self.default, tuple):
            return self._list(value)
        if isinstance(self.default, int):
            if isinstance(value, bool) or not isinstance(value, numbers.Integral):
                raise self._refusal("an integer", value)
            return int(self._in_range(int(value)))
        return self._real(value, "a finite number")

    def _list(self, value: Any) -> tuple[float, ...]:
        if isinstance(value, (str, bytes, dict)) or not np.iterable(value):
            raise self._refusal("a list of numbers", value)
        items = list(value)
        if len(items) > MAX_LIST_LENGTH:
            raise self._refusal(f"at most {MAX_LIST_LENGTH} numbers", len(items))
        return tuple(self._real(item, "a list of finite numbers") for item in items)

    def _real(self, value: object, expected: str) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise self._refusal(expected, value)
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise self._refusal(expected, value)
        return self._in_range(number)

    def _in_range(self, number: float) -> float:
        if self.minimum is not None and number < self.minimum:
            raise self._refusal(f"at least {self.minimum:.10g}", number)
        if self.maximum is not None and number > self.maximum and not self.maximum_steps:
            raise self._refusal(f"at most {self.maximum:.10g}", number)
        return number

    def _refusal(self, expected: str, value: object) -> InputError:
        return InputError(f"{self.key}: expected {expected}, got {repr(value)[:60]}")


def setting(
    default: T,
    description: str,
    *,
    minimum: float | None = None,
    maximum: float | None = None,
    choices: tuple[str, ...] = (),
    live: bool = False,
    only: tuple[str, ...] = (),
    maximum_steps: int = 0,
) -> T:
    """Declare a field of a `Group`; see `Parameter`."""
    parameter = Parameter(
        "", default, description, minimum, maximum, choices, live, only, maximum_steps
    )
    return dataclasses.field(default=default, metadata={"parameter": parameter})


@dataclass(frozen=True)
class Group:
    """A set of parameters, checked on construction. A field may hold another group."""

    prefix: ClassVar[str] = ""
    """What precedes this group's keys, such as "plant."."""

    def __post_init__(self) -> None:
        for name, parameter in self._own():
            object.__setattr__(self, name, parameter.coerce(getattr(self, name)))

    def items(self) -> Iterator[tuple[Parameter, Any]]:
        """Every parameter with its value, those of nested groups included."""
        for name, parameter in self._own():
            yield parameter, getattr(self, name)
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), Group):
                yield from value.items()

    def _own(self) -> Iterator[tuple[str, Parameter]]:
        for field in dataclasses.fields(self):
            if parameter := field.metadata.get("parameter"):
                yield field.name, dataclasses.replace(parameter, key=self.prefix + field.name)
