"""The vehicle waits for what crosses its line, and comes to rest in nobody's way.

Whoever it stood in the way of would have to stop at its side, and each would wait for the other.
So it goes first only with room and time to spare, or once it is too late to wait outside that way.
"""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.command import Outcome
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, mistiming
from sampling_gpmpc_ros.navigation.picture.sweeps import passing
from sampling_gpmpc_ros.navigation.stops import Stop, obstacle_at

_BERTH, _SPARE_TIME = 2.0, 0.6  # clearances beyond the margin, and [s]
_AT_REST = 2.0  # times that berth if it can, since a wait goes by a longer forecast
_STARTING = 0.3  # until a vehicle that stands gets going [s]
_ARRIVING = 2.0  # after which one at its goal surely stands, and may be in anybody's way [s]


class Traffic:
    """What moves, about the first poses of `line`: those that have these `stations`."""

    def __init__(self, line: Line, stations: Array, here: float, look: Outlook) -> None:
        self._line, self._stations, self._look = line.part(0, len(stations)), stations, look
        body, times = look.body, look.times_along(self._line)
        doubt = np.array([mistiming(time) for time in times.tolist()])
        late = times + doubt + _STARTING * look.now.stands
        self._since, self._until = np.append(0, times - doubt)[:-1], np.append(late[1:], late[-1])
        self._berth = body.settings.margin + _BERTH * body.clearance
        self._soonest = here + body.stopping_distance(look.now.speed)

    def waiting(self) -> Stop | None:
        """For the first thing that crosses, if need be."""
        wary = self._meeting(self._berth, _SPARE_TIME)
        if wary and (aside := self.out_of_the_way(wary)):
            return aside
        return wary and self._meeting(self._look.body.settings.margin, 0.0)

    def out_of_the_way(self, stop: Stop) -> Stop | None:
        """`stop` with the nearest target where nothing will come; None if it can stop at none."""
        stations, body = self._stations, self._look.body
        gaps, places = self._gaps(_ARRIVING if stop.outcome is Outcome.ARRIVED else FORESIGHT, 0)
        wanted = int(np.abs(stations - max(stop.target, self._soonest)).argmin())
        within = (stations >= stations[stations <= self._soonest].max(initial=-np.inf)) & (
            stations < stop.line - body.settings.margin
        )
        for berth in (_AT_REST * self._berth, self._berth):
            if gaps[wanted] >= berth:
                return stop
            if len(free := np.flatnonzero(within & (gaps >= berth))):
                rest = float(stations[free[np.abs(free - wanted).argmin()]])
                if rest > stations[wanted]:
                    return stop._replace(target=rest)
                reason = obstacle_at(places[wanted])
                return Stop(stop.line, rest - self._berth, 0.0, Outcome.BLOCKED, reason)
        return None

    def _meeting(self, berth: float, longer: float) -> Stop | None:
        gaps, places = self._gaps(longer, len(self._look.picture.movers.radii))
        if not len(met := np.flatnonzero(gaps < berth)):
            return None
        station, reason = float(self._stations[met[0]]), obstacle_at(places[met[0]])
        return Stop(station, station - self._look.body.standoff, 0.0, Outcome.BLOCKED, reason)

    def _gaps(self, longer: float, first: int) -> tuple[Array, Array]:
        """At each pose, while it may be there and `longer`; and where the nearest thing is now."""
        movers, line = self._look.picture.all_movers, self._line
        poses = (line.points, line.yaw, np.column_stack([self._since, self._until + longer]))
        gaps, owners = passing(movers, first, self._look.body.shape, *poses, _AT_REST * self._berth)
        return gaps, movers.places[owners, 0]
