"""Generated tracks with their maps, and the body's distance from a wall by brute force."""

import numpy as np
import yaml
from PIL import Image
from scipy.ndimage import binary_dilation, gaussian_filter1d
from scipy.spatial import KDTree

from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.body import Body

LENGTHS = {"lf": 0.16, "lr": 0.17, "car_length": 0.58, "car_width": 0.31, "margin": 0.02}
RATES = {"max_speed": 8, "max_accel": 7, "max_brake": 9, "max_lateral_accel": 7, "max_jerk": 100}
# Two hairpins round walls of three cells, and corners with sharp tips.
TWISTY = [0, 14, 14.6 + 0.4j, 14.6 + 1.2j, 14 + 1.6j, 6 + 1.6j, 5.4 + 2j, 5.4 + 2.8j, 6 + 3.2j]
TWISTY += [12 + 3.2j, 15 + 9j, 8 + 7j, -2 + 11j, -1 + 6j, -5 + 3j, -4]


def racer(scale=1.0, **values):
    """A 1:10 car, or one `scale` times its size that takes the same time for everything."""
    sized = {key: scale * value for key, value in (LENGTHS | RATES).items()}
    steering = {"max_steer": 0.4, "max_steer_rate": 3.2}
    values = {key: str(v) if key in ("track", "map", "line") else v for key, v in values.items()}
    return Body(load_settings("track", {**sized, **steering, **values}))


def columns(points):
    return np.column_stack([np.real(points), np.imag(points)])


def polyline(corners, step, closed=True):
    corners = np.array([*corners, *corners[:closed]], complex)
    along = np.append(0, np.abs(np.diff(corners)).cumsum())
    return np.interp(np.arange(0, along[-1], step), along, corners)


def save_map(folder, free, cell, origin=0j, yaw=0.0):
    """`free` has its rows along y."""
    Image.fromarray(255 * free[::-1].astype(np.uint8)).save(folder / "map.png")
    corner = [float(origin.real), float(origin.imag), yaw]
    about = {"image": "map.png", "resolution": cell, "origin": corner}
    (folder / "map.yaml").write_text(yaml.safe_dump(about))
    return folder / "map.yaml"


class Circuit:
    """All within `half` of a polygon, as a map and as a track file with rough widths.

    Attributes:
        files: the parameters `track` and `map`.
        centre: the track file's points, complex.
    """

    def __init__(self, folder, corners=TWISTY, half=0.72, scale=1.0, yaw=0.0, closed=True):
        middle, turn = scale * polyline(corners, 0.02, closed), np.exp(1j * yaw)
        half, cell, local = scale * half, scale * 0.05, middle / turn
        low = complex(local.real.min(), local.imag.min()) - 2 * half * (1 + 1j)
        x, y = (np.arange(int((np.ptp(each) + 4 * half) / cell)) for each in columns(local).T)
        cells = turn * (low + cell * (x + 0.5 + 1j * (y[:, None] + 0.5)))
        distance = KDTree(columns(middle)).query(columns(cells.ravel()), distance_upper_bound=half)
        free = np.isfinite(distance[0]).reshape(cells.shape)
        rim = cells[~free & binary_dilation(free)]
        square = np.array([-1 - 1j, -1j, 1 - 1j, 1, 1 + 1j, 1j, -1 + 1j, -1]) * turn * cell / 2
        self._walls = (rim[:, None] + square).ravel()
        self._tree = KDTree(columns(self._walls))
        self.centre = gaussian_filter1d(middle[::10], 1.5, mode="wrap" if closed else "nearest")
        rough = self._tree.query(columns(self.centre))[0]
        table = np.column_stack([columns(self.centre), rough, rough])
        np.savetxt(folder / "track.csv", table, delimiter=",")
        self.files = {
            "track": folder / "track.csv",
            "map": save_map(folder, free, cell, turn * low, yaw),
        }

    def clearance(self, points, yaw, body):
        """From the body at each pose to a wall, up to a wheelbase; negative on contact."""
        found = []
        nearby = self._tree.query_ball_point(columns(points), body.length + body.wheelbase)
        for point, angle, near in zip(points, yaw, nearby, strict=True):
            local = (self._walls[near] - point) * np.exp(-1j * angle) - body.levers[1]
            gaps = np.abs(columns(local)) - [body.length / 2, body.half_width]
            distances = np.hypot(*np.maximum(gaps, 0).T) + np.minimum(gaps.max(axis=1), 0)
            found.append(distances.min(initial=body.wheelbase))
        return np.array(found)

    def line_clearance(self, road, body):
        yaw = np.angle(road.tangents) - np.arcsin(body.settings.lr * road.curvature)
        return self.clearance(road.points, yaw, body)


def lap_time(road, body):
    """Of a point mass on a flying lap, within a friction circle of `max_lateral_accel`."""
    grip, count = body.settings.max_lateral_accel, len(road.points)
    bends = np.tile(np.abs(road.curvature), 3) + 1e-12
    squares = np.minimum(grip / bends, body.settings.max_speed**2)
    for values, curvature in ((squares, bends), (squares[::-1], bends[::-1])):
        for i in range(3 * count - 1):
            spare = max(grip**2 - (values[i] * curvature[i]) ** 2, 0) ** 0.5
            values[i + 1] = min(values[i + 1], values[i] + 2 * road.spacing * spare)
    return (road.spacing / np.sqrt(squares[count : 2 * count])).sum()
