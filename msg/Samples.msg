# Every sample's predicted trajectory.

std_msgs/Header header  # stamp: that of the command taken from this prediction
float64 dt              # time between stages [s]
uint32 samples          # N
uint32 horizon          # H
string[] state_names
string[] input_names
float64[] states        # (N, H + 1, state_names), the last index running fastest
float64[] inputs        # (N, H, input_names)
