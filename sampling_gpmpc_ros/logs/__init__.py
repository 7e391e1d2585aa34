"""CSV files and ROS 2 bags in, one Log out."""
