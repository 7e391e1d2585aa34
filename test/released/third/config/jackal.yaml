# A Clearpath Jackal: skid steering, with a laser on `scan`. It follows the `path` topic.
/**:
  ros__parameters:
    scenario: track
    motion_model: differential
    period: 0.05
    path_shape: open
    road_width: 4.0  # how far it may leave its path, from side to side
    margin: 0.02

    car_length: 0.46
    car_width: 0.42
    delay: 0.05  # a first guess; it is learned

    max_speed: 1.5
    max_reverse_speed: 0.3  # only through what its laser has seen to be free
    max_accel: 1.5
    max_brake: 2.5
    brake_share: 0.7
    max_lateral_accel: 1.2
    max_yaw_rate: 3.0
    max_yaw_accel: 8.0

    # Only simulation reads these.
    plant:
      delay: 0.05
