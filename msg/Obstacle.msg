# An ellipse that moves at constant velocity.

float64 x                 # centre [m]
float64 y
float64 semi_axis_along   # [m], above 0
float64 semi_axis_across
float64 yaw               # direction of the first semi-axis [rad]
float64 vx                # velocity along the frame's axes [m/s]
float64 vy
