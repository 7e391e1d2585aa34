"""Has an action server take each FollowPath goal without making Python objects of its poses.

Nav2's tree waits 20 ms for a goal to be accepted, and rclpy needs that long for 650 poses. It has
no raw mode for actions. But it converts messages by C functions that it finds in capsules on their
type. So the request's type here has capsules of its own, which hand the C message to rclpy's
serialiser instead.
"""

import ctypes
from typing import Any, NamedTuple

from rclpy.serialization import serialize_message

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.packed_path import Poses, Unpacker

_GOAL_ID = 16
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class RawGoal(NamedTuple):
    """What a goal handle's `request` is. `path` is an error's text if it cannot be read."""

    path: Poses | str
    controller_id: str


class _Request(NamedTuple):
    goal_id: Any
    goal: RawGoal


class RawGoals:
    """Keep it for as long as a server with its `action_type` exists.

    Attributes:
        action_type: `action`, whose goals arrive as `RawGoal`s.
    """

    def __init__(self, action: type) -> None:
        service = action.Impl.SendGoalService  # type: ignore[attr-defined]
        self._request, self._message, self._functions = service.Request, 0, list[Any]()
        type(service.Request).__import_type_support__()
        pointer = ctypes.c_void_p
        self._borrowed = self._type_with(
            _CREATE_ROS_MESSAGE=ctypes.PYFUNCTYPE(pointer)(lambda: self._message),
            _CONVERT_FROM_PY=ctypes.PYFUNCTYPE(ctypes.c_bool, pointer, pointer)(lambda *_: True),
            _DESTROY_ROS_MESSAGE=ctypes.PYFUNCTYPE(None, pointer)(lambda _: None),
        )
        taken = self._type_with(
            _CONVERT_TO_PY=ctypes.PYFUNCTYPE(ctypes.py_object, pointer)(self._read)
        )
        sending = type("SendGoalService", (), {"Request": taken, "Response": service.Response})
        impl = type("Impl", (action.Impl,), {"SendGoalService": sending})  # type: ignore[attr-defined]
        self.action_type = type(action)(action.__name__, (action,), {"Impl": impl})

    def _type_with(self, **functions: Any) -> Any:
        self._functions += functions.values()
        capsules = {
            name: _new_capsule(ctypes.cast(function, ctypes.c_void_p), None, None)
            for name, function in functions.items()
        }
        return type("Metaclass", (type(self._request),), capsules)("Request", (), {})

    def _read(self, message: int) -> _Request:
        self._message, goal_id = message, self._request().goal_id
        try:
            fields = Unpacker(serialize_message(self._borrowed()))
            goal_id.uuid = list(fields.bytes(_GOAL_ID))
            return _Request(goal_id, RawGoal(fields.path(), fields.text()))
        except InputError as error:
            return _Request(goal_id, RawGoal(str(error), ""))
