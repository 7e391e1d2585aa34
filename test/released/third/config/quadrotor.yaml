# For `ros2 launch` and `gpmpc` alike. docs/parameters.md lists every key.
/**:
  ros__parameters:
    scenario: quadrotor
    samples: 20
