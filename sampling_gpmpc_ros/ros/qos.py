"""Qualities of service."""

from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For a stream of which only the latest message is of use. It hears reliable publishers too."""
RECENT = QoSProfile(depth=16, reliability=ReliabilityPolicy.BEST_EFFORT)
"""Likewise, for one that several sensors may share."""
ANY_PUBLISHER = (LATCHED, QoSProfile(depth=1), NEWEST)
"""No single profile both hears every publisher and gets all that each one offers."""
LAST_WAIT = Duration(seconds=0.2)
"""For a publisher's last message to arrive. Without a wait, it can be lost with the publisher."""
