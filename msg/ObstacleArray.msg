# All obstacles known now. Each message replaces the one before; an empty one clears them.

std_msgs/Header header  # stamp: when they were at these positions, zero for now. frame_id: the odometry's
Obstacle[] obstacles
