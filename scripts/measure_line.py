"""Time `line=fastest`, and compare its point-mass lap with the centre line's.

python scripts/measure_line.py config/f1tenth_race.yaml track=aut_centerline.csv map=aut.yaml
"""

import math
import sys
import time

import numpy as np

from sampling_gpmpc_ros.navigation.roads.bounds import Bounds
from sampling_gpmpc_ros.navigation.roads.configured import configured_route
from sampling_gpmpc_ros.navigation.roads.fastest import Lap
from sampling_gpmpc_ros.navigation.roads.shifting import Spline
from sampling_gpmpc_ros.settings.loading import load_settings, parse_overrides
from sampling_gpmpc_ros.threads import limit_threads
from sampling_gpmpc_ros.vehicles.car.body import Body


def main() -> None:
    """Print a row for each line."""
    limit_threads(1)
    for name in ("centre", "fastest"):
        body = Body(load_settings(sys.argv[1], {**parse_overrides(sys.argv[2:]), "line": name}))
        configured_route(body)  # compiles
        start = time.process_time()
        road = configured_route(body)[0].legs[0].road
        spent = time.process_time() - start
        line = Spline(road.points, Bounds(road.centre, body), body, int(road.near[0]))
        unit = math.sqrt(body.wheelbase / body.settings.max_lateral_accel)
        lap = unit * (line.step / np.sqrt(Lap(line, body).squares)).sum()
        print(f"{name}: {road.length:.0f} m, lap {lap:.2f} s, found in {spent:.1f} s")


if __name__ == "__main__":
    main()
