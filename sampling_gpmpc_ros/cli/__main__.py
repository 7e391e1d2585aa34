"""`python -m sampling_gpmpc_ros.cli`, the same as `gpmpc`."""

import sys

from sampling_gpmpc_ros.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
