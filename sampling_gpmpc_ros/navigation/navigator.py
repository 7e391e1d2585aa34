"""Leads a vehicle along a route: from where it is, to the corridor ahead of it."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.corridor import Corridor, corridor_along
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.lines.keeper import Chosen, Keeper
from sampling_gpmpc_ros.navigation.lines.outlook import Motion, Outlook
from sampling_gpmpc_ros.navigation.locating import Locator
from sampling_gpmpc_ros.navigation.painting import Painter, Surroundings
from sampling_gpmpc_ros.navigation.roads.roadside import Roadside
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.stopping import CHANGING_DIRECTION
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_REJOINING_SPEED = 1.0  # wheelbases a second
_SPARE_TIME = 1.0  # of road ahead, beyond the horizon and the braking distance [s]
_HINDSIGHT = 2.0  # of road behind [s]
_LONGEST = 2000.0  # wheelbases ahead
_WRONG_WAY = 0.55 * math.pi  # a little over a right angle, so that a square start is not refused


class Navigator:
    """Keeps its line and its gear from one route to the next.

    Attributes:
        gear: 1 forwards, −1 backwards, 0 on the spot. It changes only while the vehicle stands.
        lost: why the last `corridor` was None.
    """

    def __init__(self) -> None:
        self.gear, self.lost = 1, ""
        self._locator, self._painter, self._keeper = Locator(), Painter(), Keeper()
        self._road: Roadside | None = None
        self._look: Outlook | None = None  # the last step's
        self._ahead = 0.0

    def give_up_line(self) -> None:
        """Have the next one begin at the vehicle's very pose, and keep more room if it can."""
        self._locator.stuck = True
        self._keeper.refuse()

    def corridor(
        self,
        route: Route,
        states: Array,
        measured: float,
        around: Surroundings,
        top: float,
        body: Vehicle,
    ) -> Corridor | None:
        """Along the guess `states` (K, nx), at up to the speed `top`.

        A state begins with x, y, yaw and the speed along its line, which was last `measured`.
        """
        settings, frame, (x, y, yaw, speed) = body.settings, around.frame, states[0, :4].tolist()
        now = Motion(
            complex(x, y),
            yaw,
            max(speed, 0.0),
            self.gear,
            speed < body.creep and measured < 3 * body.creep,
            max(measured, 0.0),
        )
        span = self._span(now, body)

        # Find the vehicle, and draw what is around it.
        place = self._locator.place(route, now, states, frame, span, body)
        if isinstance(place, str):
            self.lost = place
            return None
        road = self._road = (
            self._road if self._road and self._road.route is route else Roadside(route, place.kept)
        )
        road.update(
            place.span,
            place.beside,
            Frame(frame.inward(now.point), yaw - frame.yaw),
            place.displaced,
            body,
        )
        picture = self._painter.picture(road, place.beside, around, now, body)

        # Choose the line.
        top = min(top, _REJOINING_SPEED * body.wheelbase) if road.outside else top
        tops = {1: top, -1: min(top, settings.max_reverse_speed)}
        tops[0] = body.spin * settings.max_yaw_rate * (top > 0)
        speeds = np.minimum(place.speeds, np.where(place.guide.gears >= 0, tops[1], tops[-1]))
        look = Outlook(
            picture,
            place.guide,
            speeds,
            place.goal,
            now,
            self._look.least if self._look and not now.stands else -math.inf,
            body,
        )
        chosen = self._keeper.choose(place.own, place.bound, look, around.time)
        # A step of a turn is long, so its first pose may lack the room that the vehicle has.
        if now.stands and not (chosen.line.gears[1] or chosen.verdict.closed):
            self._locator.stuck = True
        behind = self._locator.keep(chosen.line, on_guide=chosen.line is place.guide)
        self.lost, self._look = _why_lost(chosen, look), look
        if self.lost:
            return None

        self.gear = int(chosen.line.gears[1])
        look.now = now._replace(gear=self.gear)
        corridor = corridor_along(behind, chosen, look, place, states, tops[self.gear], span[1])
        if road.outside:
            return corridor._replace(
                relaxed=f"returning to the road from {road.outside:.2f} m beyond its edge"
            )
        return corridor

    def _span(self, now: Motion, body: Vehicle) -> tuple[float, float]:
        """How far to look behind and ahead: for the plan, for braking, and for a way past.

        Bends shorten that by the pace that the last step foresaw, but its end never comes back.
        """
        settings, look = body.settings, self._look
        time, fastest = (
            (settings.horizon + 1) * settings.period + _SPARE_TIME,
            max(now.speed, settings.max_speed),
        )
        ahead = fastest * (time + fastest / (2 * body.planned_brake))
        if look and look.times[-1] > time:
            soon = int(look.times.searchsorted(time)) + 1
            braked = look.distances[:soon] + look.pace[:soon] ** 2 / (2 * body.planned_brake)
            ahead = min(
                ahead, max(float(braked.max()), self._ahead - abs(now.point - look.now.point))
            )
        self._ahead = ahead
        ahead += body.standoff + 4 * body.length + 2 / body.max_curvature
        return 2 * body.length + _HINDSIGHT * fastest, min(ahead, _LONGEST * body.wheelbase)


def _why_lost(chosen: Chosen, look: Outlook) -> str:
    """Why there is no line to brake along."""
    now, line, verdict = look.now, chosen.line, chosen.verdict
    askew = abs(math.remainder(now.yaw - look.guide.yaw[0], math.tau))
    if (
        askew > _WRONG_WAY
        and not look.body.spin
        and not verdict.sound
        and line.distances[verdict.first] < look.body.standoff
    ):
        return f"the car faces {math.degrees(askew):.0f}° away from the path"
    return CHANGING_DIRECTION if line.gears[1] != now.gear and not now.stands else ""
