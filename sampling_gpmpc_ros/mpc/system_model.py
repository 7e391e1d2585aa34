"""The model file of any system but a car or robot: what was learned, and whose it is."""

import dataclasses
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.model_file import Section, damaged, read_model, write_model
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.stored import stored_lessons, unknowns_section
from sampling_gpmpc_ros.mpc.problem import Problem, get_process_noise, lessons_of

_TERMS = ("known_dynamics", "residual_map", "gp_input")
_TOLERANCE = 1e-6


def save_model(problem: Problem, path: Path | str) -> None:
    """Write the problem's GP, its fitted noise and what it has learned of its unknowns.

    An earlier file stays whole if that fails.
    """
    write_lessons(Path(path), lessons_of(problem), system_section(problem))


def write_lessons(path: Path, lessons: Lessons, system: Section) -> None:
    """Likewise, for the system of a `system_section`."""
    sections = {"system": system}
    if lessons.names:
        sections["unknowns"] = unknowns_section(lessons)
    write_model(path, lessons.gp, sections)


def system_section(problem: Problem) -> Section:
    """What a file says of its system: f, B_d and z at one point, since g is the error of one f.

    It also holds the process noise that `fit_system` has found.
    """
    noise = get_process_noise(problem)
    probe = np.random.default_rng(0).uniform(0.1, 0.9, problem.state_size + problem.input_size)
    return {
        "dt": float(problem.dt),
        "states": problem.state_names,
        "inputs": problem.input_names,
        "probe": probe.tolist(),
        **{name: values.tolist() for name, values in _terms(problem, probe).items()},
        **({} if noise is None else {"process_noise": noise.tolist()}),
    }


def load_model(problem: Problem, path: Path | str) -> Problem:
    """`problem` with the model at `path`; InputError, with the difference, if that is another's."""
    gp, sections = read_model(Path(path))
    if "car" in sections:
        raise InputError(f"model {path}: a road car's, from gpmpc fit; it needs scenario track")
    if "robot" in sections:
        raise InputError(f"model {path}: a robot's; it needs motion_model differential")
    try:
        differences = _differences(problem, sections["system"])
        lessons = dataclasses.replace(lessons_of(problem), gp=gp, cross=None)
        if saved := sections.get("unknowns"):
            own, lessons = lessons.names, stored_lessons(saved, gp)
            if lessons.names != own:
                here = " ".join(own) or "none"
                differences.append(f"unknowns {' '.join(lessons.names)} (here {here})")
        noise = None if differences else sections["system"].get("process_noise")
        if noise is not None:
            row_count = problem.equations.residual_map.shape[1] + problem.state_size
            noise = checked("process_noise", noise, (row_count, None))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(Path(path), error) from None
    if differences:
        raise InputError(f"model {path}: fitted for {', '.join(differences)}; fit again")
    return dataclasses.replace(problem, gp=gp, _lessons=lessons, _process_noise=noise)  # type: ignore[arg-type]


def _differences(problem: Problem, system: dict[str, Any]) -> list[str]:
    found = [
        f"{key} {' '.join(system[key])} (here {' '.join(names)})"
        for key, names in (("states", problem.state_names), ("inputs", problem.input_names))
        if tuple(system[key]) != names
    ]
    if abs(system["dt"] - problem.dt) > _TOLERANCE * problem.dt:
        found.append(f"dt = {system['dt']:g} (here {problem.dt:g})")
    if found:
        return found
    probe = checked("probe", system["probe"], (problem.state_size + problem.input_size,))
    for name, here in _terms(problem, probe).items():
        saved = checked(name, system[name], (None,))
        if len(saved) != len(here):
            found.append(f"a {name} of {len(saved)} entries (here {len(here)})")
        elif len(unlike := np.flatnonzero(~np.isclose(saved, here, _TOLERANCE, 1e-12))):
            at = unlike[0]
            found.append(f"another {name}: entry {at} was {saved[at]:.8g} (here {here[at]:.8g})")
    return found


def _terms(problem: Problem, point: Array) -> dict[str, Array]:
    """f, B_d row by row, and z at (x, u) = `point` and the declared means; 0 if not finite."""
    equations = problem.equations
    arguments = [ca.vertcat(problem.state, problem.input), problem.parameters, equations.numbers]
    terms = [equations.over_a_step(getattr(equations, name)) for name in _TERMS]
    at = (point, problem.parameter_values, equations.means)
    values = (each.full().ravel() for each in ca.Function("terms", arguments, terms)(*at))
    return {
        name: np.nan_to_num(each, posinf=0, neginf=0)
        for name, each in zip(_TERMS, values, strict=True)
    }
