"""The optimal control problem, as CasADi expressions."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Equations, Expression
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.traits import Traits
from sampling_gpmpc_ros.learning.unknown import Unknown
from sampling_gpmpc_ros.mpc.constraint import Constraint, scalar_rows
from sampling_gpmpc_ros.mpc.integration import Integrator
from sampling_gpmpc_ros.mpc.nonsmooth import differentiable
from sampling_gpmpc_ros.mpc.symbols import find_listed, find_state_indices

_RESIDUAL = ("gp", "gp_input", "residual_map")


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Minimise the mean over samples gⁿ of Σ l(x, u) + l_H(x_H), with x⁺ = f(x, u) + B_d gⁿ(z).

    Every expression may also depend on `parameters` and on the `unknowns`.

    Attributes:
        state: x, a column of SX symbols, (nx,). Their names label columns and messages.
        input: u, likewise, (nu,).
        dt: the length of a step [s].
        known_dynamics: f(x, u), (nx,).
        ode: dx/dt, (nx,), in its place. The input is held over a step.
        unknowns: the Gaussian numbers. With any, the next three may be left out.
        residual_map: B_d, (nx, ng): numbers, or an expression of x and u.
        gp_input: z, (nz,): some entries of x and u, or expressions of them.
        gp: the posterior of g.
        stage_cost: l(x, u).
        input_lower: hard bound on u, (nu,), finite.
        input_upper: likewise.
        input_rate: hard bound on each input's change per second, (nu,); infinite for none.
        hidden: the symbols of the states that no sensor gives. The others are measured, (ny,).
        measurement: y = h(x), (ny,), instead of `hidden`. It may also depend on the input that
            acted last.
        sensor_noise: a first guess of the standard deviation of each measured value, (ny,).
        initial_std: the standard deviation of each state at a start, about `operating_point` or
            else 0, (nx,). A state that a sensor gives directly starts at its sample instead.
        angles: the symbols of the states that wrap at 2π, and any such entries of `measurement`.
        terminal_cost: l_H(x).
        constraints: h(x, u) ≤ 0. One that involves u holds at stages 0 to H − 1, any other
            at stages 1 to H.
        terminal_constraints: h_H(x) ≤ 0, the terminal set.
        terminal_input: u_f(x), (nu,), which should keep the system in the terminal set. The
            controller applies it when it has no plan left.
        evasive_inputs: indices of inputs that, during `terminal_input`, take their value from the
            least violating plan if there is one. A car brakes but goes on steering.
        parameters: p, a column of SX symbols that may differ from stage to stage.
        parameter_values: p where no schedule gives it, (np,).
        operating_point: (x, u) in one vector, where `feedback_lqr` linearises.
        sampled_parameters: how many of the last `parameters` differ among the samples. The
            schedule then also gives each sample's deviation from them.
        feedback_mask: which entries of the gains of `feedback_riccati` are used, (nu, nx) of 0
            and 1. None for all.
        gauss_newton: whether the QP's Hessian is the cost's alone, which must then be convex.
        own_scale: whether the costs and constraints are already scaled against each other. The
            QP is then theirs as written: `slack_penalty` and the tolerances are absolute, kinks
            are not rounded or split, and the predictions get no feedback unasked.
    """

    state: Expression
    input: Expression
    dt: float
    known_dynamics: Expression = None
    ode: Expression = None
    unknowns: Sequence[Unknown] = ()
    residual_map: Expression = None
    gp_input: Expression = None
    gp: GaussianProcess = None  # type: ignore[assignment]
    stage_cost: Expression
    input_lower: Array
    input_upper: Array
    input_rate: Array | None = None
    hidden: Sequence[Expression] = ()
    measurement: Expression = None
    sensor_noise: Array | None = None
    initial_std: Array | None = None
    angles: Sequence[Expression] = ()
    terminal_cost: Expression = 0.0
    constraints: Sequence[Constraint] = ()
    terminal_constraints: Sequence[Constraint] = ()
    terminal_input: Expression = None
    evasive_inputs: Sequence[int] = ()
    parameters: Expression = None
    parameter_values: Array = None  # type: ignore[assignment]
    operating_point: Array | None = None
    sampled_parameters: int = 0
    gauss_newton: bool = False
    own_scale: bool = False
    feedback_mask: Array | None = None
    # For the package's own use: see `lessons`, `Traits`, `Equations.duration`, `get_process_noise`.
    _lessons: Lessons | None = field(default=None, repr=False)
    _traits: Traits = field(default=Traits(), repr=False)
    _duration: Expression = field(default=None, repr=False)
    _process_noise: Array | None = field(default=None, repr=False)

    @cached_property
    def state_size(self) -> int:
        """nx."""
        return int(self.state.numel())

    @cached_property
    def input_size(self) -> int:
        """nu."""
        return int(self.input.numel())

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the state's symbols."""
        return tuple(symbol.name() for symbol in ca.vertsplit(self.state))

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the input's symbols."""
        return tuple(symbol.name() for symbol in ca.vertsplit(self.input))

    @property
    def measured_names(self) -> tuple[str, ...]:
        """The names of the values that `feedback` takes."""
        return self.equations.measurement_names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters' symbols."""
        return tuple(symbol.name() for symbol in self.parameters.elements())

    def __post_init__(self) -> None:
        if self.parameters is None:
            self._set("parameters", ca.SX.sym("p", 0))
        self._check_symbols()
        self._check_unknowns()
        self._check_sensors()
        self._check_numbers()
        self._check_expressions()
        self.equations  # noqa: B018  (an `ode` may yet be refused)

    @cached_property
    def equations(self) -> Equations:
        """The system alone, for the package's own use. Without a GP, ng and nz are 0."""
        size, duration = self.state_size, self._duration
        known, residual_map, gp_input = self.known_dynamics, self.residual_map, self.gp_input
        if self.gp is None:
            residual_map, gp_input = ca.SX(size, 0), ca.SX(0, 1)
        if self._integrator:
            duration = ca.SX.sym("duration")
            known, residual_map = (
                self._integrator.step(duration),
                residual_map * (duration / self.dt),
            )
        hidden, measurement = self._places("hidden"), self.measurement
        entries = [self.state[at] for at in range(size) if at not in hidden]
        if measurement is not None:
            entries = measurement.elements()
            hidden = [at for at in range(size) if not ca.depends_on(measurement, self.state[at])]
        return Equations(
            state=self.state,
            input=self.input,
            parameters=self.parameters,
            dt=self.dt,
            known_dynamics=differentiable(known),
            residual_map=differentiable(residual_map),
            gp_input=differentiable(gp_input),
            unknowns=self.unknowns,
            duration=duration,
            pushed=partial(self._integrator.step, duration) if self._integrator else None,
            measured=[index for index in range(size) if index not in hidden],
            angles=self._places("angles", entries),
            measurement=None if measurement is None else differentiable(measurement),
            measurement_angles=find_listed(self.angles, entries),
            sensor_noise=self.sensor_noise,
            input_sizes=(self.input_upper - self.input_lower) / 2,
        )

    @cached_property
    def _integrator(self) -> Integrator | None:
        if self.ode is None:
            return None
        middle = np.append(np.zeros(self.state_size), (self.input_lower + self.input_upper) / 2)
        probe = self._point(middle if self.operating_point is None else self.operating_point)
        others = [self.input, self.parameters, *(each.symbol for each in self.unknowns)]
        return Integrator(differentiable(self.ode), self.state, ca.vertcat(*others), self.dt, probe)

    def _point(self, variables: Array) -> Array:
        means = [each.mean for each in self.unknowns]
        return np.concatenate([variables, self.parameter_values, means])

    def _check_symbols(self) -> None:
        for name in ("state", "input", "parameters"):
            symbols = getattr(self, name)
            if not (isinstance(symbols, ca.SX) and symbols.is_column() and symbols.is_symbolic()):
                raise InputError(f"{name}: expected a column of casadi.SX symbols")
        if not (self.state_size and self.input_size):
            raise InputError("state and input: each needs at least one symbol")
        if len(self._places("hidden")) == self.state_size:
            raise InputError("hidden: at least one state must be measured")

    def _check_unknowns(self) -> None:
        given = [self.unknowns] if isinstance(self.unknowns, Unknown) else self.unknowns
        if not (isinstance(given, Sequence) and all(isinstance(each, Unknown) for each in given)):
            raise InputError("unknowns: expected a list of Unknown objects")
        self._set("unknowns", tuple(entry for each in given for entry in each.entries()))
        taken, names = ca.vertcat(self.state, self.input, self.parameters), set()
        for each in self.unknowns:
            if each.name in names or ca.depends_on(taken, each.symbol):
                raise InputError(
                    f"unknowns: {each.name} needs a symbol and a name of its own, apart from the "
                    "other unknowns, the state, the input and the parameters"
                )
            names.add(each.name)
        missing = [name for name in _RESIDUAL if getattr(self, name) is None]
        if missing and not (self.unknowns and len(missing) == len(_RESIDUAL)):
            raise InputError(
                f"{', '.join(missing)}: missing; give gp, gp_input and residual_map, or none of "
                "them and some unknowns"
            )
        if (self.ode is None) == (self.known_dynamics is None):
            raise InputError("known_dynamics and ode: give one of them")

    def _check_sensors(self) -> None:
        size = self.state_size - len(self._places("hidden"))
        entries = []
        if self.measurement is not None:
            if size < self.state_size:
                raise InputError("hidden and measurement: give at most one of them")
            measurement = ca.densify(self._expression("measurement", self.measurement, False))
            if not (measurement.is_column() and ca.depends_on(measurement, self.state)):
                raise InputError("measurement: expected a column that depends on the state")
            self._set("measurement", measurement)
            size, entries = measurement.numel(), measurement.elements()
        self._places("angles", entries)
        for name, length in (("sensor_noise", size), ("initial_std", self.state_size)):
            if (self._spread(name, length) < 0).any():
                raise InputError(f"{name}: must not be negative")

    def _check_numbers(self) -> None:
        if not (self.gp is None or isinstance(self.gp, GaussianProcess)):
            raise InputError("gp: expected a GaussianProcess")
        if checked("dt", self.dt, ()) <= 0:
            raise InputError("dt: must be above 0")
        for name in ("input_lower", "input_upper"):
            self._set(name, checked(name, getattr(self, name), (self.input_size,)))
        if (self.input_lower > self.input_upper).any():
            raise InputError("input_lower: above input_upper")
        if (self._spread("input_rate", self.input_size, finite=False) <= 0).any():
            raise InputError("input_rate: must be above 0")
        count = self.parameters.numel()
        values = np.zeros(count) if self.parameter_values is None else self.parameter_values
        self._set("parameter_values", checked("parameter_values", values, (count,)))
        if self.operating_point is not None:
            shape = (self.state_size + self.input_size,)
            self._set("operating_point", checked("operating_point", self.operating_point, shape))
        if self.feedback_mask is not None:
            mask = checked("feedback_mask", self.feedback_mask, (self.input_size, self.state_size))
            if not np.isin(mask, (0, 1)).all():
                raise InputError("feedback_mask: expected only 0 and 1")
            self._set("feedback_mask", mask)
        if not set(self.evasive_inputs) <= set(range(self.input_size)):
            raise InputError(f"evasive_inputs: expected indices below {self.input_size}")

    def _check_expressions(self) -> None:
        dynamics = "known_dynamics" if self.ode is None else "ode"
        shapes = {dynamics: (self.state_size, 1), "stage_cost": (1, 1), "terminal_cost": (1, 1)}
        if self.gp is not None:
            shapes["residual_map"] = (self.state_size, self.gp.output_size)
            shapes["gp_input"] = (self.gp.input_size, 1)
        if self.terminal_input is not None:
            shapes["terminal_input"] = (self.input_size, 1)
        for name, shape in shapes.items():
            expression = self._expression(name, getattr(self, name), name.startswith("terminal"))
            if expression.shape != shape:
                raise InputError(f"{name}: expected shape {shape}, got {expression.shape}")
            self._set(name, expression)
        for name in ("constraints", "terminal_constraints"):
            rows = []
            for row in getattr(self, name):
                if not isinstance(row, Constraint) or not row.weight > 0:
                    raise InputError(f"{name}: expected Constraint objects with weights above 0")
                given = self._expression(
                    f"constraint {row.name}", row.expression, name != "constraints"
                )
                rows += scalar_rows(
                    replace(row, expression=given), ca.vertcat(self.state, self.input)
                )
            self._set(name, tuple(rows))

    def _expression(self, name: str, value: Expression, terminal: bool) -> ca.SX:
        try:
            listed = isinstance(value, (list, tuple)) and any(isinstance(v, ca.SX) for v in value)
            expression = ca.vertcat(*value) if listed else ca.SX(value)
        except NotImplementedError:
            raise InputError(f"{name}: expected a casadi.SX expression or numbers") from None
        allowed = [self.state, self.parameters, *(each.symbol for each in self.unknowns)]
        allowed += [] if terminal else [self.input, self._duration]
        known = {s.element_hash() for each in allowed if each is not None for s in each.elements()}
        for symbol in ca.symvar(expression):
            if symbol.element_hash() not in known:
                kinds = "the state" if terminal else "the state, the input"
                raise InputError(
                    f"{name}: uses {symbol}, which is not in {kinds} or parameters, and no unknown"
                )
        return expression

    def _places(self, name: str, others: Sequence[ca.SX] = ()) -> list[int]:
        """The indices of the states whose symbols the field `name` lists, beside any `others`."""
        return find_state_indices(name, getattr(self, name), self.state, others)

    def _spread(self, name: str, size: int, finite: bool = True) -> Array:
        """The optional field `name`, as `size` numbers. One stands for all."""
        if (value := getattr(self, name)) is None:
            return np.zeros(0)
        array = checked(
            name, np.full(size, value) if np.isscalar(value) else value, (size,), finite=finite
        )
        self._set(name, array)
        return array

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def check_integration(problem: Problem, state: Array, input: Array) -> None:
    """Warn if the problem's `ode` is too fast for its integration here."""
    if problem._integrator:
        problem._integrator.check(problem._point(np.append(state, input)))


def lessons_of(problem: Problem) -> Lessons:
    """What was learned of the problem's system, as far as it still applies, or else the prior."""
    lasting = [each for each in problem.unknowns if np.isinf(each.lasts)]
    names, given = tuple(each.name for each in lasting), problem._lessons
    if given is None or given.names != names:
        means, stds = np.reshape([(each.mean, each.std) for each in lasting], (-1, 2)).T
        return Lessons(names, Belief(means, np.diag(stds**2)), problem.gp)
    same = getattr(problem.gp, "means", None) is getattr(given.gp, "means", None)
    return Lessons(names, given.numbers, problem.gp, given.cross if same else None)


def with_lessons(problem: Problem, lessons: Lessons) -> Problem:
    """`problem` after these `lessons` of its system. Quick, since nothing is checked again."""
    other = copy.copy(problem)
    other._set("gp", lessons.gp)
    other._set("_lessons", lessons)
    return other


def get_process_noise(problem: Problem) -> Array | None:
    """Return the loadings (ng + nx, r) of the white noise that `fit_system` has found, if any."""
    loadings = problem._process_noise
    if loadings is None or problem.gp is None:
        return None
    return loadings if len(loadings) == problem.gp.output_size + problem.state_size else None


def traits_of(problem: Problem) -> Traits:
    """What its kind of system tells the learner."""
    return problem._traits
