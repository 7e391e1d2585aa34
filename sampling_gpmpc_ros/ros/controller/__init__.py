"""The `controller` node: topics, frames and time around a `Driver`."""
