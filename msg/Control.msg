# The input to apply from now until the next one. Always finite and within its bounds.

std_msgs/Header header  # stamp: when it was commanded
string[] names          # for a car: steer [rad, at the tyre, left positive], accel [m/s^2];
                        # if it may reverse, also the target speed [m/s], whose sign is the gear
float64[] values
