"""Where a line makes the vehicle stop, and why."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.command import Outcome
from sampling_gpmpc_ros.navigation.giving_way import Traffic
from sampling_gpmpc_ros.navigation.lines.keeper import Chosen
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.picture.moving import mistiming
from sampling_gpmpc_ros.navigation.picture.standing import SENSED, WALL
from sampling_gpmpc_ros.navigation.picture.sweeps import BY_X, BY_Y, GAP, OWNER, SHARE
from sampling_gpmpc_ros.navigation.stops import Stop, obstacle_at

CHANGING_DIRECTION = "changing direction"
TOO_TIGHT = "the path turns more tightly than the car can"
_HEADWAY = 0.8  # kept behind what moves [s]
_OVERSHOOT = 0.3  # wheelbases that a sample may roll beyond the end of a leg
_HALVINGS = 5


def stops_along(
    chosen: Chosen, stations: Array, here: float, look: Outlook, cut: bool
) -> list[Stop]:
    """Those on the first leg, whose poses have these `stations`, for a vehicle at `here`.

    Args:
        cut: whether the line ends at a cusp that cannot be driven.
    """
    verdict, body, last, stops = chosen.verdict, look.body, len(stations) - 1, []
    # A line behind the vehicle would ask for full braking, also of one that stands.
    nearest = here + body.settings.margin + body.play
    if chosen.waiting:
        stops.append(
            Stop(
                nearest + body.length,
                here - body.length,
                0.0,
                Outcome.BLOCKED,
                _why(chosen, look)[0],
            )
        )
    if verdict.closed < last:
        # A flaw of the line itself must not draw it up to what lies beyond.
        overlaps = np.flatnonzero(verdict.gaps[0, verdict.closed : last] < 0)[:1] + verdict.closed
        for closed in sorted({verdict.closed, *overlaps.tolist()}):
            reason, standoff = _why(chosen._replace(verdict=verdict._replace(closed=closed)), look)
            line = _line(verdict.gaps[0], closed, stations, body.settings.margin)
            limit = max(line, nearest) if look.now.stands else line
            stops.append(Stop(limit, line - standoff, 0.0, Outcome.BLOCKED, reason))
    elif last < chosen.line.size - 1:
        stops.append(_end(chosen, stations, look, Outcome.STOPPING, CHANGING_DIRECTION))
    elif look.goal:
        stops.append(_end(chosen, stations, look, Outcome.ARRIVED, "the end of the path"))
    elif cut:
        stops.append(_end(chosen, stations, look, Outcome.BLOCKED, TOO_TIGHT))
    moving = [_behind_mover(chosen, stations, look)] if verdict.met < last else []
    if len(look.picture.all_movers.radii):
        traffic = Traffic(chosen.line, stations, here, look)
        stops, moving = (
            [(not stop.speed and traffic.out_of_the_way(stop)) or stop for stop in each]
            for each in (stops, moving)
        )
        moving += filter(None, [traffic.waiting()])
    for stop in moving:
        held = stop.speed or look.now.stands
        stops.append(stop._replace(line=max(stop.line, nearest)) if held else stop)
    return [stop.in_reverse(look.now.measured) for stop in stops] if look.now.gear < 0 else stops


def _line(gaps: Array, failing: int, stations: Array, margin: float) -> float:
    """The station at which the outline would touch, straight on from the last sound pose."""
    failing = (
        int(np.flatnonzero(gaps[:failing] >= margin).max(initial=-1)) + 1
        if gaps[failing] < margin
        else failing
    )
    spare = gaps[failing - 1] if failing else margin
    return float(min(stations[failing] + spare, stations[failing + 1] + margin))


def _end(chosen: Chosen, stations: Array, look: Outlook, outcome: Outcome, reason: str) -> Stop:
    """At the end of the first leg. Samples may roll on as far as there is room."""
    body, line, last, margin = look.body, chosen.line, len(stations) - 1, look.body.settings.margin
    pose, free, beyond = (
        (complex(line.points[last]), float(line.yaw[last])),
        0.0,
        _OVERSHOOT * body.wheelbase,
    )
    least = min(margin, look.gap_at(*pose) - body.play / 10)
    for halving in range(_HALVINGS):
        if look.gap_at(*pose, look.now.gear * (free + beyond / 2**halving)) >= least:
            free += beyond / 2**halving
            if not halving:
                break
    end = float(stations[-1])
    return Stop(
        end + free + margin,
        end - (margin + beyond) * (outcome is Outcome.BLOCKED),
        0.0,
        outcome,
        reason,
    )


def _behind_mover(chosen: Chosen, stations: Array, look: Outlook) -> Stop:
    """It is followed at its speed along the line. One that comes is waited for earlier."""
    body, verdict, movers, met = (
        look.body,
        chosen.verdict,
        look.picture.movers,
        chosen.verdict.met,
    )
    contact = verdict.contacts[met, 1]
    index, time = (
        int(contact[contact[:, GAP].argmin(), OWNER]),
        float(look.times_along(chosen.line)[met]),
    )
    along = look.now.gear * (movers.velocity(index, time) * np.exp(-1j * chosen.line.yaw[met])).real
    speed = max(along, 0.0)
    line = _line(verdict.gaps[1], met, stations, body.settings.margin) - speed * (
        time - mistiming(time)
    )
    oncoming = max(-along, 0.0) * (look.now.speed / body.planned_brake + _HEADWAY)
    target = line - body.standoff - _HEADWAY * speed - oncoming
    return Stop(line, target, speed, Outcome.BLOCKED, obstacle_at(movers.places[index, 0]))


def _why(chosen: Chosen, look: Outlook) -> tuple[str, float]:
    """Why the line is closed, and how far before that to wait."""
    body, line, verdict = look.body, chosen.line, chosen.verdict
    closed, margin = min(verdict.closed, line.size - 2), body.settings.margin
    quarters = verdict.contacts[closed, 0]
    contact = quarters[quarters[:, GAP].argmin()]
    owner, near = int(contact[OWNER]), contact[GAP] < margin
    if near and owner > SENSED:
        return obstacle_at(look.picture.centres[owner]), margin + body.standoff
    if near and owner == SENSED:
        point = line.points[closed] + contact[SHARE] * (
            line.points[closed + 1] - line.points[closed]
        )
        return obstacle_at(_touched(point, line.yaw[closed], contact, look)), margin + body.standoff
    short, ahead = margin + _OVERSHOOT * body.wheelbase, look.distances[chosen.near[closed]]
    about = np.abs(look.distances - ahead) < 2 * body.length
    if near and owner == WALL and look.goal and look.distances[-1] - ahead < body.length:
        return "the map leaves the car no room at the end of the path", short
    if abs(np.angle(np.exp(1j * (line.yaw[0] - look.guide.yaw[0])))) > np.pi / 6 or (
        look.goal and not near and closed == line.size - 2
    ):
        return "no room to move on within the margin", body.standoff
    if np.abs(look.curvature[about]).max() > body.tightest / 2:
        return TOO_TIGHT, short + body.length / 2
    return "the road is narrower than car_width plus twice the margin", short


def _touched(point: complex, yaw: float, contact: Array, look: Outlook) -> complex:
    """About where a `contact` of the outline at this pose lies."""
    shape, facing = look.body.shape, np.exp(1j * yaw)
    towards = -complex(contact[BY_X], contact[BY_Y]) / facing
    corner = complex(
        shape.middle + shape.half_length * towards.real, shape.half_width * towards.imag
    )
    return complex(point + facing * (corner + towards * (shape.radius + contact[GAP])))
