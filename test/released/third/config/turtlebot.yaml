# A TurtleBot 3 Waffle: differential drive, with a laser on `scan`. It follows the `path` topic.
/**:
  ros__parameters:
    scenario: track
    motion_model: differential
    period: 0.05
    path_shape: open
    road_width: 3.0  # how far it may leave its path, from side to side
    margin: 0.03
    scan_timeout: 1.0  # its laser turns five times a second

    robot_radius: 0.22
    delay: 0.05  # a first guess; it is learned

    max_speed: 0.26
    max_accel: 0.5
    max_brake: 1.0
    max_lateral_accel: 0.5
    max_yaw_rate: 1.5
    max_yaw_accel: 3.2

    # Only simulation reads these.
    plant:
      delay: 0.05
