# The measured state of a system that is not a car.

std_msgs/Header header  # stamp: when it was measured
string[] names          # the problem's state names in any order, or empty for the problem's order
float64[] values
