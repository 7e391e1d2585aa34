"""The executables: `python -m sampling_gpmpc_ros.ros controller|plant [--ros-args ...]`."""

import sys

from sampling_gpmpc_ros.ros.process.signals import exit_at_once

if __name__ == "__main__":
    with exit_at_once(0, to_the_end=True):
        from sampling_gpmpc_ros.ros.executable import main

        sys.exit(main(sys.argv[1:]))
