"""Plant and controller as two processes that no other ROS node can reach."""

TIMEOUT = 300
"""The longest wait for a step, enough to compile every kernel on a small computer [s]."""
