"""What a fit has found, and what of that is not plausible, in words."""

import numpy as np

from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.bicycle_fit import MAX_DELAY, MAX_LAG
from sampling_gpmpc_ros.vehicles.car.model.car_fit import Fit
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.prior import grip, handling_prior

_UNLIKELY = 4.0
"""In the prior's deviations from its mean."""
_MOST_MISMATCH = 1.4
"""The largest plausible ratio of the stated wheelbase and the one that the car turns like."""
_POOR_COVERAGE = 0.75
_NEAR_LIMIT = 0.98
_SLIDES_TOLD = 5
_CAUSES = {
    "lr_error": "is the odometry's point where --lf and --lr say?",
    "yaw_offset": "is the heading's sensor mounted askew?",
    "steer_offset": "is the steering centred, and logged as an angle?",
    "distance_error": "is the speed's scale right?",
    "rear_slip": "do the pose and the heading share a clock?",
    "understeer": "do the pose and the steering share a clock?",
    "saturation": "was the road that slippery?",
}


def turning_wheelbase(model: CarModel) -> float:
    """That of a kinematic bicycle which turns as the car does at low speed [m].

    A log hardly tells a wrong wheelbase from a wrong steering ratio.
    """
    return (model.wheelbase + model.handling.wheelbase_error) / (1 + model.handling.ratio_error)


def findings(fit: Fit) -> list[str]:
    """A few lines on the model."""
    model, car = fit.model, fit.model.handling
    lowest, highest = (grip(car, side * 2 * model.belief.std[0]) for side in (1, -1))
    ranges = zip(model.gp_inputs, *model.gp.domain, strict=True)
    lines = [
        f"steering: delay {model.delay:g} s, lag {car.steer_lag:.3f} s, "
        f"offset {car.steer_offset:.4f} rad",
        f"geometry: turns like a wheelbase of {turning_wheelbase(model):.3f} m with "
        f"lr {model.lr + car.lr_error:.3f} m, yaw offset {car.yaw_offset:.4f} rad",
        f"tyres: rear slip {car.rear_slip:.4f} and understeer {car.understeer:.4f} rad s2/m, "
        f"load transfer {car.load_transfer:.3f} s2/m, grip {lowest:.2f} to {highest:.2f}",
        "data: " + ", ".join(f"{name} {low:.3g} to {high:.3g}" for name, low, high in ranges),
    ]
    if fit.coverage is not None:
        lines.append(f"samples: hold the car in {fit.coverage:.0%} of the held-out roll-outs")
    return lines


def warnings(fit: Fit) -> list[str]:
    """What the user should look into before driving with the model."""
    model, found = fit.model, []
    if fit.slides:
        places = [f"{each.source} at {each.start:.1f} s" for each in fit.slides[:_SLIDES_TOLD]]
        if more := len(fit.slides) - len(places):
            places.append(f"{more} more")
        seconds = sum(each.end - each.start for each in fit.slides)
        found.append(
            f"left out {seconds:.1f} s in which the car slid or did not follow its steering: "
            + ", ".join(places)
        )
    ratio = turning_wheelbase(model) / model.wheelbase
    if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        found.append(
            f"not plausible: the car turns like a wheelbase {ratio:.2g} times lf + lr; steer must "
            "be the tyres' angle in radians, not a share of full lock from -1 to 1"
        )
    prior = handling_prior(model.wheelbase)
    scores = (np.array(model.handling) - prior.mean) / prior.std
    found += [
        f"not plausible: {name} is {value:.3g}; {_CAUSES[name]}"
        for name, value, score in zip(Handling._fields, model.handling, scores, strict=True)
        if name in _CAUSES and abs(score) > _UNLIKELY
    ]
    if max(model.delay / MAX_DELAY, model.handling.steer_lag / MAX_LAG) > _NEAR_LIMIT:
        found.append("the delay or lag is the longest searched; check the clocks")
    if fit.coverage is not None and fit.coverage < _POOR_COVERAGE:
        found.append("the samples often miss the car in its own log; do not rely on their spread")
    return found
