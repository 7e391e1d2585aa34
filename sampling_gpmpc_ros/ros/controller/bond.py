"""The bond by which Nav2's lifecycle manager watches a node, if bondpy is installed."""

from typing import Any

from rclpy.node import Node

from sampling_gpmpc_ros.ros.qos import LAST_WAIT

try:
    from bondpy import bondpy
except ImportError:
    bondpy = None

_HEARTBEAT_PERIOD = 0.1
_NEVER = 1e6
"""As with Nav2's servers, control goes on if the manager dies. So its silence is not timed [s]."""


class Bond:
    """Offered on the topic `bond` under the node's name. It only beats, and never listens.

    Every server's heartbeats share that topic, and none of them would change what this node does.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._bond: Any = None

    def form(self) -> None:
        """Start the heartbeat."""
        if bondpy:
            self._bond = bond = bondpy.Bond(self._node, "bond", self._node.get_name())
            bond.heartbeat_period, bond.heartbeat_timeout = _HEARTBEAT_PERIOD, _NEVER
            bond.connect_timeout = _NEVER
            bond.start()
            self._node.destroy_subscription(bond.sub)

    def dissolve(self) -> None:
        """End it, if there is one."""
        if bond := self._bond:
            self._bond = None
            bond.break_bond()
            bond.pub.wait_for_all_acked(LAST_WAIT)
            bond.shutdown()
            self._node.destroy_publisher(bond.pub)
