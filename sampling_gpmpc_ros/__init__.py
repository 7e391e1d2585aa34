"""Sampling-based GP-MPC for ROS 2. Keep no code here: a build installs rosidl's file instead."""

import pkgutil

# Lets a checkout find the generated `msg` package where it is installed.
__path__ = pkgutil.extend_path(__path__, __name__)
