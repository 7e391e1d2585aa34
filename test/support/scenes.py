"""Generated scenes for the shipped 1:10 car, and a search for a way that shares no code with it.

python test/support/scenes.py FIRST LAST
"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.ndimage import distance_transform_edt
from sensing_drives import SensingDrive, box, dotted, grid_of, wall

WHEELBASE, REAR, FRONT, HALF_WIDTH, MAX_STEER, MARGIN = 0.33, 0.125, 0.455, 0.155, 0.4, 0.05
ALL_ROUND = np.linspace(-np.pi, np.pi, 720, endpoint=False)
WALKER = 0.12 * np.exp(1j * np.linspace(0, 2 * np.pi, 9))


def arcs(*pieces, step=0.05):
    """The poses (P, 3) along (length, curvature) pieces. A negative length is driven in reverse."""
    poses = [(0j, 0.0)]
    for length, curvature in pieces:
        count = max(round(abs(length) / step), 1)
        for _ in range(count):
            (point, yaw), turn = poses[-1], curvature * length / count
            poses.append((point + length / count * np.exp(1j * (yaw + turn / 2)), yaw + turn))
    return np.array([(point.real, point.imag, yaw) for point, yaw in poses])


class Scene(NamedTuple):
    """`walkers` have a place at time 0 and a velocity. Only the laser shows them."""

    path: np.ndarray
    width: float
    things: list
    walkers: list
    reverses: bool
    mapped: bool


def generated(seed):
    random = np.random.default_rng([19, seed])
    draw, kind = random.uniform, seed % 4
    pieces = [(draw(1.2, 2.2), draw(-0.7, 0.7)) for _ in range(3 if kind < 3 else 2)]
    if kind == 3:
        pieces.append((-draw(0.8, 2.0), draw(-1, 1)))
        pieces += [(draw(1, 2), draw(-1, 1))] * random.integers(2)
    path, width = arcs(*pieces), draw(1.4, 2.6)
    points, normals = path[:, 0] + 1j * path[:, 1], 1j * np.exp(1j * path[:, 2])
    things, walkers, count = [], [], random.integers(1, 4)
    while len(things) < count:
        at, turn = random.integers(len(path)), np.exp(1j * draw(0, np.pi))
        thing = points[at] + draw(-0.5, 0.5) * normals[at] + turn * box(0, 0, *draw(0.1, 0.5, 2))
        if random.random() < 0.3:  # from beyond an edge
            outward = random.choice([-1, 1]) * normals[at]
            tip = points[at] + draw(-0.3, 0.4) * outward
            thing = wall(tip, tip + width * outward * np.exp(1j * draw(-0.6, 0.6)))
        if np.abs(dotted(thing)[:, None] - [0.15, points[-1]]).min() > 0.6:
            things.append(thing)
    for _ in range(random.integers(6)):
        at = random.integers(30, len(path))
        velocity = (
            draw(0.4, 1.3) * random.choice([-1, 1]) * normals[at] * np.exp(1j * draw(-0.7, 0.7))
        )
        start = points[at] - (0.05 * at + draw(0.3, 1.5)) * velocity
        way = start + velocity * np.arange(0, 30, 0.05)
        if abs(start) > 1 and np.abs(dotted(np.vstack(things), 0.05)[:, None] - way).min() > 0.2:
            walkers.append((start, velocity))
    return Scene(
        path if kind else path[:, :2], width, things, walkers[:2], kind > 1, random.random() < 0.5
    )


def driven(scene, seed=0, watch=lambda drive: None):
    """Whether the car arrives, its least gap to anything while it moves, and the drive."""
    values = {
        "road_width": scene.width,
        "max_speed": 1.2,
        "max_reverse_speed": 0.6 * scene.reverses,
    }
    drive = SensingDrive(
        *scene.things,
        beams=ALL_ROUND,
        path=scene.path,
        known=False,
        samples=20,
        seed=seed,
        **values,
    )
    drive.judge, standing, least, moved = None, drive.sides, np.inf, 0.0
    if scene.mapped:
        drive.driver.set_map(grid_of(standing, (-9.0, -9.0, 0.0), (900, 900), 0.02))
    places, held = [at for at, _ in scene.walkers], [False] * len(scene.walkers)
    while drive.time < 60 and drive.time - moved < 6:
        for walker, (_, pace) in enumerate(scene.walkers):
            # Nobody heeds a car that moves. But one who meets it standing waits until it is gone.
            ahead = np.arange(0.06, 1.0, 0.1) if held[walker] else [0.06]
            drive.place(*(wall(*(places[walker] + time * pace + WALKER)) for time in ahead))
            held[walker] = drive.distance() < 0.1 and (held[walker] or abs(drive.state[3]) <= 0.02)
            places[walker] += 0.06 * pace * (not held[walker])
        drive.place(standing, *(wall(*(at + WALKER)) for at in places))
        drive.touch = np.inf
        watch(drive.run(0.06))
        if abs(drive.state[3]) > 0.02:
            least, moved = min(least, drive.touch), drive.time
        elif drive.status.startswith("arrived"):
            break
    miss = drive.state[:3][: scene.path.shape[1]] - scene.path[-1]
    there = np.hypot(*miss[:2]) < 0.17 and np.abs(np.angle(np.exp(1j * miss[2:]))).sum() < 0.2
    return bool(there and drive.status.startswith("arrived")), least, drive


def has_a_way(scene, margin=2 * MARGIN, step=0.08, cell=0.02):
    """By a breadth-first search over arcs at full lock and straights, on a raster of the gaps."""
    points = scene.path[:, 0] + 1j * scene.path[:, 1]
    corner = complex(points.real.min(), points.imag.min()) - (2 + 2j)
    shape = [int((np.ptp(each) + 4) / cell) for each in (points.real, points.imag)]

    def cells(places):
        local = (places - corner) / cell
        return local.real.astype(int).clip(0, shape[0] - 1), local.imag.astype(int).clip(
            0, shape[1] - 1
        )

    def distance_from(places):
        free = np.ones(shape, bool)
        free[cells(places)] = False
        return cell * distance_transform_edt(free)

    things, road = (
        dotted(np.vstack(scene.things)),
        scene.width / 2 - distance_from(dotted(wall(*points))),
    )
    gaps = np.minimum(distance_from(things), road)
    corners = np.array([FRONT, FRONT, -REAR, -REAR, FRONT]) + 1j * HALF_WIDTH * np.array(
        [1, -1, -1, 1, 1]
    )
    outline = dotted(wall(*corners), 0.07)
    moves = np.array(
        [(gear * step, side) for gear in (1, -1)[: 1 + scene.reverses] for side in (-1, 0, 1)]
    )
    turns = moves[:, 0] * moves[:, 1] * np.tan(MAX_STEER) / WHEELBASE
    places, yaws, seen = np.zeros(1, complex), np.zeros(1), np.zeros((*shape, 64), bool)
    while len(places):
        places = (places[:, None] + moves[:, 0] * np.exp(1j * (yaws[:, None] + turns / 2))).ravel()
        yaws = (yaws[:, None] + turns).ravel()
        key = (*(each // 3 for each in cells(places)), np.rint(yaws * 32 / np.pi).astype(int) % 64)
        flat = np.ravel_multi_index(key, seen.shape)
        fresh = np.unique(flat, return_index=True)[1]
        fresh = fresh[~seen.flat[flat[fresh]]]
        bodies = places[fresh, None] + outline * np.exp(1j * yaws[fresh, None])
        fresh = fresh[gaps[cells(bodies)].min(axis=1, initial=np.inf) > margin + cell]
        seen.flat[flat[fresh]], places, yaws = True, places[fresh], yaws[fresh]
        askew = np.angle(np.exp(1j * (yaws - scene.path[-1, -1]))) * (scene.path.shape[1] == 3)
        if ((np.abs(places - points[-1]) < 0.05) & (np.abs(askew) < 0.05)).any():
            return True
    return False


def verdict(seed):
    scene = generated(seed)
    arrived, least, drive = driven(scene, seed)
    result = (
        "touched"
        if least <= 0
        else "arrived"
        if arrived
        else "stranded"
        if has_a_way(scene)
        else "no way"
    )
    if result in ("touched", "stranded"):
        print(seed, result, f"gap {least:.3f} m at {drive.time:.0f} s;", drive.status, flush=True)
    return result


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]) + 1)
    print(dict(Counter(Parallel(-1, "multiprocessing")(map(delayed(verdict), seeds)))))
