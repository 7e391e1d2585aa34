"""Checks that a log's channels agree with each other, which a wrong unit or sign breaks."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.log import SLOWEST_PERIOD, Log

_WINDOW, _LONGEST_WINDOW = 0.4, 2.0
_WINDOW_DISTANCE = 0.1
"""A slow robot's window is lengthened to cover this distance, which exceeds a pose's noise [m]."""
_MOST_WINDOW_TURN = 1.0
"""In such a window [rad]. The chord of this arc is 4 % shorter than the arc."""
_NOTICEABLE = 0.15  # a mean speed or yaw rate, against which a bias is small
_STATE_UNIT = 'state the unit in the header, or with --column "{0}=NAME [{1}]"'


def check_log(log: Log, wheelbase: float, least_speed: float) -> None:
    """Raise InputError, with the likely cause, unless the log is in SI units."""
    sent = "command" if log.is_robot else "steering"
    for name, series in (("pose", log.pose), ("speed", log.speed), (sent, log.commands)):
        if series.period > SLOWEST_PERIOD * 1.01 and log.speed.values.max() > least_speed:
            raise InputError(
                f"{log.source}: the {name} changes every {series.period:.3g} s; at most "
                f"{SLOWEST_PERIOD} s is needed"
            )
    if not (
        log.commands.times[0] < log.pose.times[-1] and log.pose.times[0] < log.commands.times[-1]
    ):
        raise InputError(f"{log.source}: pose and {sent} share no time; do their clocks differ?")
    times, (x, y, yaw) = log.pose.times, log.pose.values.T
    window = _choose_window(log, least_speed)
    half = max(1, round(window / 2 / log.pose.period))
    middle = np.arange(half, len(times) - half)
    first, last = middle - half, middle + half
    duration = times[last] - times[first]
    velocity = (x[last] - x[first] + 1j * (y[last] - y[first])) / duration
    speed, steer = log.speed.at(times[middle])[:, 0], log.commands.at(times[middle])[:, 0]
    if log.is_robot:  # the noise of one sample can be a large part of its speed
        speed = log.speed.held_mean(times[middle] - window / 2, window)
    good = (speed > least_speed) & (duration < 3 * window) & log.speed.covers(times[middle])
    if window > _WINDOW:
        unwrapped_yaw = np.unwrap(yaw)
        good &= np.abs(unwrapped_yaw[last] - unwrapped_yaw[first]) < _MOST_WINDOW_TURN
    if good.sum() < 10:
        return
    _check_speed(log.source, float(np.median(np.abs(velocity[good]) / speed[good])))
    _check_yaw(log.source, yaw[middle][good], np.angle(velocity[good]))
    turn = np.angle(np.exp(1j * (yaw[last] - yaw[first])))
    good &= log.commands.covers(times[middle])
    if good.sum() >= 10 and log.is_robot:
        done = np.column_stack([speed, turn / duration])[good]
        starts = times[middle][good] - window / 2
        commands = [log.commands.held_mean(starts, window, column) for column in range(2)]
        _check_twist(log.source, np.column_stack(commands), done)
    elif good.sum() >= 10:
        needed = np.arctan(wheelbase * turn[good] / (duration * speed)[good])
        _check_steering(log.source, steer[good], needed)


def _choose_window(log: Log, least_speed: float) -> float:
    """Return the duration over which the pose is differentiated [s]."""
    if not log.is_robot:
        return _WINDOW
    speeds = log.speed.held_mean(log.speed.times, _WINDOW)
    if not (moving := speeds > least_speed).any():
        return _WINDOW
    return float(np.clip(_WINDOW_DISTANCE / np.median(speeds[moving]), _WINDOW, _LONGEST_WINDOW))


def _check_speed(source: str, ratio: float) -> None:
    if 0.8 < ratio < 1.25:
        return
    for unit, size in (("km/h", 1 / 3.6), ("mph", 0.44704)):
        if abs(ratio / size - 1) < 0.1:
            raise InputError(f"{source}: v looks like {unit}; {_STATE_UNIT.format('v', unit)}")
    raise InputError(
        f"{source}: x and y change {ratio:.3g} times as fast as v says; they must be metres "
        "(not latitude and longitude), or have their unit in the header, as must v and t"
    )


def _check_yaw(source: str, yaw: Array, course: Array) -> None:
    def agrees(heading: Array) -> bool:
        return bool(np.mean(np.cos(heading - course) > np.cos(0.5)) > 0.7)

    if agrees(yaw):
        return
    if agrees(np.radians(yaw)):
        raise InputError(f"{source}: yaw looks like degrees; {_STATE_UNIT.format('yaw', 'deg')}")
    compass = agrees(np.pi / 2 - yaw) or agrees(np.pi / 2 - np.radians(yaw))
    cause = "looks like a compass bearing" if compass else "is not where the car goes"
    raise InputError(f"{source}: yaw {cause}; it must count anticlockwise from the x axis")


def _check_twist(source: str, commands: Array, done: Array) -> None:
    """`done` is the robot's own speed and yaw rate."""
    for name, asked, real in zip(("speed", "yaw_rate"), commands.T, done.T, strict=True):
        if max(np.abs(asked).mean(), np.abs(real).mean()) > _NOTICEABLE:
            gain = float(asked @ real / max(asked @ asked, 1e-12))
            if not 0.2 < gain < 3:
                raise InputError(
                    f"{source}: the robot does {gain:.2g} times the commanded {name}; that must be "
                    "in m/s or rad/s, with forwards and left positive"
                )


def _check_steering(source: str, steer: Array, needed: Array) -> None:
    """`needed` is the angle with which a kinematic bicycle would turn as the car did."""
    steer_change, needed_change = steer - steer.mean(), needed - needed.mean()
    gain = 1.0
    if steer.std() > 0.01:
        gain = float(steer_change @ needed_change / (steer_change @ steer_change))
        if abs(gain) * steer.std() < 0.5 * needed.std():
            gain = 1.0  # the two hardly correlate: noise or a long delay, not a unit
    elif (
        np.ptp(steer) == 0 and abs(steer[0]) < 1e-9 and abs(np.median(needed)) + needed.std() > 0.02
    ):
        raise InputError(f"{source}: the car turns, but steer is always 0")
    if 0.006 < gain < 0.03 or (gain == 1.0 and np.median(np.abs(steer)) > 1.5):
        hint = _STATE_UNIT.format("steer", "deg")
        raise InputError(f"{source}: steer looks like degrees; {hint}")
    if gain < 0:
        raise InputError(f"{source}: the car turns against steer; left must be positive")
    if not 0.2 < gain < 4 or np.quantile(np.abs(steer), 0.999) > 1.5:
        raise InputError(
            f"{source}: the car turns {gain:.2g} times as much as steer and lf + lr give, with "
            f"steer up to {np.abs(steer).max():.3g}; it must be the tyres' angle in radians, "
            "not the steering wheel's or a servo's value"
        )
