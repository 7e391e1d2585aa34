"""Follows groups of hits from scan to scan, with a Kalman filter of constant velocity for each."""

import math

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel

TRACK = np.dtype(
    [
        ("name", "i8"),
        ("place", "c16"),
        ("velocity", "c16"),
        ("pp", "f8"),  # the covariance of one axis' place and velocity
        ("pv", "f8"),
        ("vv", "f8"),
        ("along", "f8"),  # the ellipse of its last group
        ("across", "f8"),
        ("yaw", "f8"),
        ("largest", "f8"),  # the most that `along` has been
        ("moves", "?"),
        ("credit", "f8"),  # for how long it may yet go on unseen [s]
    ]
)

_WANDERING, _WANDERING_SHARE = 0.05, 0.15  # of a velocity in a second: [m/s], and of the speed
_SURPRISE = 3.0  # deviations, beyond which it has stopped, started or turned
_GROWTH = 2.0  # a group that is so much larger than a track ever was has joined something else


@kernel
def followed(
    tracks: NDArray, ellipses: Array, errors: Array, elapsed: float, fastest: float, name: int
) -> NDArray:
    """A track for each of G groups, `elapsed` after `tracks`, and then the moving ones without one.

    A group and a track go together if each is the other's nearest. A view that widens or narrows
    moves a group's centre by up to as much, so that says nothing of its velocity.

    Args:
        ellipses: of the groups, (G, 5), whose centres have the deviations `errors`.
        fastest: the highest speed that is looked for.
        name: the first that is free.
    """
    count, places = len(ellipses), ellipses[:, 0] + 1j * ellipses[:, 1]
    after, old = np.zeros(count + len(tracks), TRACK), tracks.copy()
    nearest, chosen = np.full(count, -1), np.full(len(old), -1)
    best = np.full(count, np.inf)
    for index in range(len(old)):
        track, least = old[index], np.inf
        wandering = (_WANDERING + _WANDERING_SHARE * abs(track["velocity"])) ** 2 * elapsed
        track["place"] += elapsed * track["velocity"]
        track["pp"] += elapsed * (2 * track["pv"] + elapsed * (track["vv"] + wandering / 3))
        track["pv"] += elapsed * (track["vv"] + wandering / 2)
        track["vv"] += wandering
        gate = track["largest"] + _SURPRISE * math.sqrt(track["pp"])
        for group in range(count):
            apart = places[group] - track["place"]
            squared = apart.real**2 + apart.imag**2
            if squared > (gate + ellipses[group, 2]) ** 2 or (
                track["moves"] and ellipses[group, 2] > _GROWTH * track["largest"]
            ):
                continue
            if squared < least:
                least, chosen[index] = squared, group
            if squared < best[group]:
                best[group], nearest[group] = squared, index

    for group in range(count):
        index, noise = nearest[group], errors[group] ** 2
        if index >= 0 and chosen[index] == group:
            after[group] = old[index]
            old[index]["moves"] = False
            _correct(after, group, places[group], ellipses[group, 2], noise, elapsed)
        else:
            after[group]["name"], after[group]["place"] = name + group, places[group]
            after[group]["pp"], after[group]["vv"] = noise, (fastest / _SURPRISE) ** 2
        track = after[group]
        track["along"], track["across"], track["yaw"] = ellipses[group, 2:]
        track["largest"] = max(track["largest"], track["along"])
    for index in range(len(old)):
        if old[index]["moves"]:
            after[count] = old[index]
            count += 1
    return after[:count]


@kernel
def _correct(
    tracks: NDArray, index: int, place: complex, along: float, noise: float, elapsed: float
) -> None:
    track = tracks[index]
    error = place - track["place"]
    track["pp"] += (along - track["along"]) ** 2
    excess = abs(error) ** 2 / _SURPRISE**2 - track["pp"] - noise
    if excess > 0:
        track["pp"] += excess
        track["pv"] += excess / elapsed
        track["vv"] += excess / elapsed**2
    total = track["pp"] + noise
    track["place"] += track["pp"] / total * error
    track["velocity"] += track["pv"] / total * error
    track["vv"] -= track["pv"] ** 2 / total
    track["pv"] *= noise / total
    track["pp"] *= noise / total
