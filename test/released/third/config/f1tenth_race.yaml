# The car of the F1TENTH simulator, racing on its own line within the limits of the published
# benchmark; see docs/results.md. Give `track` and `map` on the command line:
#   ros2 run sampling_gpmpc_ros controller --ros-args --params-file f1tenth_race.yaml \
#     -p track:=aut_centerline.csv -p map:=aut.yaml -r odom:=/ego_racecar/odom -r drive:=/drive
/**:
  ros__parameters:
    scenario: track
    line: fastest
    margin: 0.05
    # No risk: at the tyres' limit it unsettles a car whose pose wanders.
    obstacle_memory: 0.5

    # Odometry at the centre of mass.
    lf: 0.15875
    lr: 0.17145
    car_length: 0.58
    car_width: 0.31
    driven_share: 1.0
    delay: 0.02
    speed_lag: 0.2

    max_speed: 8.0
    max_steer: 0.4
    max_steer_rate: 3.2
    max_accel: 7.65
    max_brake: 9.5
    brake_share: 0.75
    max_jerk: 100.0
    max_lateral_accel: 7.65
