"""Subscriptions that hear any publisher, and ones that are read only when a step needs them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_REMEMBERED_MESSAGES = 16


def subscribe(
    node: Node,
    kind: type,
    topic: str,
    callback: Callable[[Any], None],
    profiles: Sequence[QoSProfile],
    **options: Any,
) -> list[Any]:
    """A subscription for each of `profiles`. None warns of a publisher that it does not fit."""
    quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
    return [
        node.create_subscription(kind, topic, callback, profile, event_callbacks=quiet, **options)
        for profile in profiles
    ]


class _NeverRun(CallbackGroup):
    """Hides its subscriptions from the executor.

    They must have no event callbacks: with Fast DDS an unread message wakes those without end.
    """

    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass


class Mailbox:
    """A topic whose messages wait in the middleware until they are asked for.

    A callback costs more than unpacking a scan does, and a robot may send a thousand transforms a
    second. Here a message that nobody asks for costs no Python at all, and a step sees all that
    came before its state.
    """

    def __init__(self, node: Node, kind: type, topic: str, profiles: Sequence[QoSProfile]) -> None:
        self._kind = kind
        self._subscriptions = subscribe(
            node, kind, topic, lambda _: None, profiles, callback_group=_NeverRun()
        )
        self._seen: deque[int] = deque(maxlen=_REMEMBERED_MESSAGES)

    def all(self) -> list[Any]:
        """The messages that have come since the last call, for a mailbox with one profile."""
        return [message for message, _ in self._take(raw=False)]

    def newest(self) -> Any:
        """The latest message that has not been handed out, or None."""
        if len(self._subscriptions) == 1:
            return next(reversed(self.all()), None)
        # Each profile gets a copy, and not all at once. The time of sending tells copies apart.
        sent = {info["source_timestamp"]: data for data, info in self._take(raw=True)}
        unseen = [time for time in sent if not time or time not in self._seen]
        self._seen.extend(unseen)
        return deserialize_message(sent[max(unseen)], self._kind) if unseen else None

    def _take(self, raw: bool) -> Iterator[tuple[Any, dict[str, Any]]]:
        for subscription in self._subscriptions:
            with subscription.handle:
                for _ in range(subscription.qos_profile.depth):
                    if (taken := subscription.handle.take_message(self._kind, raw)) is None:
                        break
                    yield taken
