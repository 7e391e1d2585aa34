"""The car's equations: a single track whose steering lags and whose tyres slip and saturate."""

from typing import NamedTuple

import casadi as ca

from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

HIDDEN_STATES = ("wheel", "front_drift", "rear_drift")
"""The lagging steering command, and each axle's lateral over its forward velocity."""

LEAST_PEAK_SLIP = 0.008
"""No tyre levels off before this slip angle [rad], so one that hardly slips has grip to spare."""

_SHORTEST_LAG = 1e-4
_MOST_AGILITY = 0.85
"""A far sample may draw more, but at 1 a car has no inertia."""
_CRAWL = 0.02
"""Below about this Froude number v / √(gL), the drive's errors fade: a standing car stands."""
_BACKLASH = 1e-6
"""Braking may end this far below zero, so that a standing car still answers its drive [m/s]."""
_SIGN_WIDTH = 0.1
"""Over this range of the command the drive's gain blends from braking to speeding up [m/s²]."""


class Handling(NamedTuple):
    """How a car departs from the kinematic bicycle of its stated lf and lr. Zero for not at all.

    Attributes:
        saturation: 1/μ², where μ g is the lateral acceleration at which the tyres level off.
        rear_slip: the rear tyres' slip angle per lateral acceleration [rad s²/m].
        understeer: the front tyres', less `rear_slip` [rad s²/m]. Oversteer is negative.
        load_transfer: by what share acceleration softens the front and stiffens the rear [s²/m].
        agility: 1 − I / (m lf lr), for the yaw inertia I.
        ratio_error: the tyres' angle over the commanded one, less 1.
        steer_offset: the tyres' angle at zero steering [rad].
        steer_lag: the time constant with which they follow [s].
        wheelbase_error: the true wheelbase, less lf + lr [m].
        lr_error: the distance from the measured point back to the rear axle, less lr [m].
        yaw_offset: the direction of straight driving, less the measured yaw [rad].
        distance_error: the distance driven over what the measured speed gives, less 1.
        accel_gain: the logarithm of the acceleration over its command, when speeding up.
        brake_gain: likewise when braking.
        drive_lag: by how much the acceleration comes later than the stated delay [s].
        pull: the acceleration with no command, from slope and drag [m/s²].
        lead_ignored: 0 for a drive that follows the target speed, 1 for one that follows `accel`.
    """

    saturation: float = 0.0
    rear_slip: float = 0.0
    understeer: float = 0.0
    load_transfer: float = 0.0
    agility: float = 0.0
    ratio_error: float = 0.0
    steer_offset: float = 0.0
    steer_lag: float = 0.0
    wheelbase_error: float = 0.0
    lr_error: float = 0.0
    yaw_offset: float = 0.0
    distance_error: float = 0.0
    accel_gain: float = 0.0
    brake_gain: float = 0.0
    drive_lag: float = 0.0
    pull: float = 0.0
    lead_ignored: float = 0.0

    def with_leads(self, accel: Expression, brake: Expression) -> "Handling":
        """The drive's gains once the target speed's lead is stretched by these logarithms."""
        heeded = 1 - self.lead_ignored
        return self._replace(
            accel_gain=self.accel_gain + heeded * accel, brake_gain=self.brake_gain + heeded * brake
        )

    def settled(self, steer: Expression) -> list[Expression]:
        """The `HIDDEN_STATES` after `steer` has been held for long, at low speed."""
        return [steer, ca.tan((1 + self.ratio_error) * steer + self.steer_offset), 0.0]


class Disturbance(NamedTuple):
    """What upsets one step, or the standard deviations of that.

    Attributes:
        distance: a share of the distance driven.
        slip: of the direction of travel [rad].
        steer: of the tyres' angle [rad]; more while it changes quickly.
        accel: of a gentle acceleration [m/s²]; a hard or changing one errs more.
        stray: as `slip`, but it lasts for about `STRAY_TIME`, as a side wind or a heading's error.
    """

    distance: float = 0.0
    slip: float = 0.0
    steer: float = 0.0
    accel: float = 0.0
    stray: float = 0.0


CALM = Disturbance()
STRAY_TIME = 2.0
"""[s]"""
_GENTLE_ACCEL, _GENTLE_STEER = 2.0, 0.06
"""Beyond these commands [m/s²] and steps of the steering [rad], errors grow in proportion."""


class Motion(NamedTuple):
    """One step.

    Attributes:
        distance: driven [m]; backwards below 0.
        course: the direction of the displacement, from the yaw at the start [rad].
        turn: the change of yaw [rad].
        wheel: the tyres' mean angle [rad].
        curvature: the mean yaw rate over the forward speed [1/m].
        hidden: the `HIDDEN_STATES` after the step.
    """

    distance: Expression
    course: Expression
    turn: Expression
    wheel: Expression
    curvature: Expression
    hidden: list[Expression]


class Bicycle(NamedTuple):
    """A car over a step of `dt`. All but `lf` and `lr` may be symbols.

    Attributes:
        firmness: 1/s², for the s of `_secant` beyond which a tyre softens no more; 0 for none.
        reverse: 1 in reverse gear, where speeds and accelerations count backwards, and else 0.
            That is slow enough for the tyres not to slip.
    """

    dt: Expression
    lf: float
    lr: float
    handling: Handling
    firmness: Expression = 0.0
    reverse: Expression = 0.0

    @property
    def wheelbase(self) -> Expression:
        """The true one [m]."""
        return self.lf + self.lr + self.handling.wheelbase_error

    @property
    def gear(self) -> Expression:
        """1 forwards, and −1 backwards."""
        return 1 - 2 * self.reverse

    def rolling(self, speed: Expression) -> Expression:
        """0 at rest, and 1 at any speed above a crawl."""
        return speed**2 / (speed**2 + _CRAWL**2 * GRAVITY * (self.lf + self.lr))

    def acceleration(
        self, speed: Expression, command: Expression, change: Expression, upset: Disturbance = CALM
    ) -> Expression:
        """The drive's response to `command`, which is `change` above the step before's [m/s²].

        Braking ends at standstill.
        """
        handling = self.handling
        rising = 0.5 + 0.5 * command / ca.sqrt(command**2 + _SIGN_WIDTH**2)
        gain = rising * ca.exp(handling.accel_gain) + (1 - rising) * ca.exp(handling.brake_gain)
        error = (gain - 1) * command - change * handling.drive_lag / self.dt + handling.pull
        error += upset.accel * ca.sqrt(1 + (command**2 + change**2) / _GENTLE_ACCEL**2)
        return ca.fmax(command + self.rolling(speed) * error, -(speed + _BACKLASH) / self.dt)

    def motion(
        self,
        speed: Expression,
        steer: Expression,
        accel: Expression,
        hidden: list[Expression],
        upset: Disturbance = CALM,
    ) -> Motion:
        """The step from `speed` and the `hidden` states, with the true acceleration `accel`."""
        handling, (lagging, front, rear) = self.handling, hidden
        speed = speed + accel * self.dt / 2
        share, decay = self._remaining(handling.steer_lag)
        wheel = (1 + handling.ratio_error) * (steer + (lagging - steer) * share)
        wheel += handling.steer_offset + upset.steer * ca.sqrt(
            1 + ((steer - lagging) / _GENTLE_STEER) ** 2
        )
        forwards = ca.fmax(speed, 0) * (1 - self.reverse)
        curvature, drift, drifts = self._slipping(forwards, accel, wheel, front, rear)
        slip = ca.atan(drift + (self.lr + handling.lr_error) * curvature)
        distance = self.gear * speed * self.dt * (1 + handling.distance_error + upset.distance)
        turn = distance * curvature * ca.cos(slip)
        course = slip + turn / 2 + handling.yaw_offset + upset.slip + upset.stray
        hidden = [steer + (lagging - steer) * decay, *drifts]
        return Motion(distance, course, turn, wheel, curvature, hidden)

    def _remaining(self, lag: Expression) -> tuple[Expression, Expression]:
        """The share of its error that a first-order lag keeps: over a step, and after it."""
        lag = ca.fmax(lag, _SHORTEST_LAG)
        decay = ca.exp(-self.dt / lag)
        return (1 - decay) * lag / self.dt, decay

    def _secant(self, compliance: Expression, slip: Expression) -> Expression:
        """Slip per acceleration of a tyre whose force is μ g tanh s, s = `slip` / (μ g compliance).

        (s / tanh s)² is s² + (s / sinh s)², and a short series for the latter is smooth in s².
        """
        scale = (GRAVITY * compliance) ** 2
        saturation = self.handling.saturation
        squared = slip**2 * saturation / (scale + ca.fabs(saturation) * LEAST_PEAK_SLIP**2 + 1e-8)
        squared = ca.fmax(squared, -0.3)  # a tyre may look stiffer under load, but hardly so
        squared /= ca.sqrt(1 + (self.firmness * squared) ** 2)
        series = 1 + squared * (1 / 3 + squared * (2 / 45 + squared / 315))
        return ca.fmax(compliance, 0) * ca.sqrt(squared + 1 / series)

    def _slipping(
        self,
        speed: Expression,
        accel: Expression,
        wheel: Expression,
        front: Expression,
        rear: Expression,
    ) -> tuple[Expression, Expression, list[Expression]]:
        """The mean curvature and rear drift, and both drifts after the step.

        In the single-track model each axle's drift b obeys τ ḃ = tan δ − b − τ (r ∓ e/2), where τ
        is v times its slip per acceleration, r = v (b_front − b_rear) / L is the yaw rate, and
        e = agility × (ḃ_front − ḃ_rear). With r and e held at their means, which two linear
        equations give, this is stable at any speed and step.
        """
        handling, tangent = self.handling, ca.tan(wheel)
        unloading = ca.exp(handling.load_transfer * accel)
        front_lag = speed * self._secant(handling.rear_slip + handling.understeer, tangent - front)
        rear_lag = speed * self._secant(handling.rear_slip, rear)
        front_lag, rear_lag = front_lag * unloading, rear_lag / unloading
        front_share, front_decay = self._remaining(front_lag)
        rear_share, rear_decay = self._remaining(rear_lag)
        front_mean, rear_mean = front_lag * (1 - front_share), rear_lag * (1 - rear_share)
        front_end, rear_end = front_lag * (1 - front_decay), rear_lag * (1 - rear_decay)

        # e = free − coupling × curvature
        agility = ca.fmin(handling.agility, _MOST_AGILITY)
        weight = agility / (self.dt - agility * (front_end + rear_end) / 2)
        free = weight * ((tangent - front) * (1 - front_decay) + rear * (1 - rear_decay))
        coupling, lever = weight * speed * (front_end - rear_end), (front_mean + rear_mean) / 2
        stretch = speed * (front_mean - rear_mean) + lever * coupling
        curvature = tangent + (front - tangent) * front_share - rear * rear_share + lever * free
        curvature /= self.wheelbase + ca.fmax(stretch, -self.wheelbase / 2)
        twist = (free - coupling * curvature) / 2
        front_goal = tangent - front_lag * (speed * curvature - twist)
        rear_goal = -rear_lag * (speed * curvature + twist)
        after = [
            front_goal + (front - front_goal) * front_decay,
            rear_goal + (rear - rear_goal) * rear_decay,
        ]
        return curvature, rear_goal + (rear - rear_goal) * rear_share, after
