# A 1:10 car that follows the `path` topic; docs/first_car.md says how to fill this in,
# and how to connect it to a VESC or to F1TENTH's simulator.
/**:
  ros__parameters:
    scenario: track
    track: ""  # wait for `path`
    road_width: 1.5
    margin: 0.05
    risk: 0.01  # 0 takes a third of the time
    obstacle_memory: 1.0  # bridges dropouts of the obstacles topic
    max_speed: 1.0  # for the first drive

    # Odometry at the middle of the rear axle.
    lf: 0.33
    lr: 0.0
    car_length: 0.58
    car_width: 0.31
    delay: 0.06
    steer_lag: 0.05
    speed_lag: 0.15  # if too low, the first braking is weaker than planned

    max_steer: 0.4
    max_steer_rate: 3.0
    max_accel: 2.0
    max_brake: 4.0
    max_jerk: 20.0
    max_lateral_accel: 3.0

    # Only simulation reads these.
    plant:
      model: dynamic
      delay: 0.06
      steer_lag: 0.05
      position_noise: 0.005
      yaw_noise: 0.005
      speed_noise: 0.01
