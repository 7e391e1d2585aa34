"""Safe exploration: how much may be asked of the tyres, by the slides that the samples would have.

Asked for more than it has, a sample runs wide of the line until that is noticed. It then sheds
speed and turns with all its grip. It is a point mass, so this says nothing of spins; those come
from braking, which never explores.
"""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel

_NOTICING = 0.5
"""Until a slide stands out of the sensors' noise [s]."""
_SHEDDING = 0.2
"""The share of its grip with which a sliding car brakes. That leaves it nearly all to turn with."""
_STEP, _LONGEST = 0.06, 4.0
"""Of a slide's integration [s]."""
_HALVINGS, _STRIDE = 4, 4


@kernel
def safe_ceilings(
    grip: float,
    delay: float,
    most: Array,
    speeds: Array,
    curvature: Array,
    sides: Array,
    spacing: float,
) -> Array:
    """The most to ask for at each station (W,), so that the widest slide ends on the road.

    It is found by bisection at every `_STRIDE`th station.

    Args:
        grip: at which the weakest sample's tyres let go [m/s²].
        delay: until the latest sample's steering answers a command [s].
        most: what would be asked for with room to spare [m/s²], (W,).
        speeds: the plan's with that, (W,).
        curvature: the line's, (W,).
        sides: the room to its right and its left, (2, W).
        spacing: of the stations [m].
    """
    found = most.copy()
    for start in range(0, len(most), _STRIDE):
        low, asked, high = grip, most[start], most[start]
        for _ in range(_HALVINGS + 1 if low < high else 0):
            slide = (grip, asked, _NOTICING + delay, speeds[start] * np.sqrt(asked / most[start]))
            if stays_on_road(*slide, start, curvature, sides, spacing):
                low = asked
            else:
                high = asked
            found[start], asked = low, (low + high) / 2
            if low == high:
                break
    for at in range(len(most)):
        before = at - at % _STRIDE
        rise = found[before + _STRIDE] - found[before] if before + _STRIDE < len(most) else 0.0
        found[at] = found[before] + rise * (at - before) / _STRIDE
    return np.minimum(found, most)


@kernel
def stays_on_road(
    grip: float,
    asked: float,
    reaction: float,
    speed: float,
    start: int,
    curvature: Array,
    sides: Array,
    spacing: float,
) -> bool:
    """Whether a car with this `grip` does, that is `asked` for more from the station `start` on."""
    outward = 1.0 if curvature[start] > 0 else -1.0
    travelled = offset = drift = 0.0
    for step in range(int(_LONGEST / _STEP)):
        at = min(start + int(travelled / spacing), len(curvature) - 1)
        if offset > max(sides[0 if outward > 0 else 1, at], 0.0):
            return False
        unaware = min(max(reaction / _STEP - step, 0.0), 1.0)
        lack = outward * speed**2 * curvature[at] - grip
        change = _STEP * (unaware * (asked - grip) + (1 - unaware) * lack)
        if drift + change <= 0:
            return True
        offset, drift = offset + _STEP * (drift + change / 2), drift + change
        travelled += speed * _STEP
        speed = max(speed - (1 - unaware) * _STEP * _SHEDDING * grip, 0.0)
    return False
