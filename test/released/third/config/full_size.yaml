# A full-size car that follows the `path` topic; docs/first_car.md says how to fill this in,
# and how to connect it to a steering controller of ros2_controllers.
/**:
  ros__parameters:
    scenario: track
    track: ""  # wait for `path`
    road_width: 7.0
    margin: 0.3
    risk: 0.01  # 0 takes a third of the time
    obstacle_memory: 1.0  # bridges dropouts of the obstacles topic
    max_speed: 2.0  # for the first drive

    # Odometry at the middle of the rear axle.
    lf: 2.8
    lr: 0.0
    car_length: 4.7
    car_width: 1.9
    delay: 0.12
    steer_lag: 0.15
    speed_lag: 0.4  # if too low, the first braking is weaker than planned

    max_steer: 0.55
    max_steer_rate: 0.5
    max_accel: 1.5
    max_brake: 4.0
    max_jerk: 8.0
    max_lateral_accel: 2.0

    # Only simulation reads these.
    plant:
      model: dynamic
      delay: 0.12
      steer_lag: 0.15
      position_noise: 0.02
      yaw_noise: 0.003
      speed_noise: 0.02
