"""The layout of the rollout kernel's arguments, on which the program and its caller agree."""

from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

from sampling_gpmpc_ros.mpc.risk.stepping import Stepping
from sampling_gpmpc_ros.numerics.builder import VECTOR_LENGTH, Buffer, DataType

T = TypeVar("T")

MEAN_SEED = 0
"""The sample whose normal numbers are all zero."""


@dataclass(frozen=True)
class Buffers(Generic[T]):
    """The kernel's arguments, for K stages and nh constraints.

    An affine map of normal numbers is stored as (groups, 1 + columns, 4), for groups of four rows.
    Its first column is the constant.

    Attributes:
        counts: the fields of `Counts`.
        seeds: that of sample 0, from which the consecutive ones count up; then those of the others.
        scale: the factor of the normal numbers.
        input_bounds: the lower and upper ones at which the inputs saturate, (2, nu).
        stages: (x̄, ū) of u = ū + K (x − x̄), then K and p, for each stage.
        limits: for each stage and constraint, the value above which a sample fails, and the
            baseline above which it is recorded.
        scheduled: the schedule's deviations, of which a sample takes one row, (N, K, any).
        initial_map: the affine map from η to the other deviations at stage 0.
        update_slots: the scratch slots of those that decay, and then of those that receive noise.
        update_factors: the share that remains after a step, or the noise's standard deviation.
        gp_stages: for each step, the origin and the scale (nz,) of y = (z − origin) × scale. Then,
            for each output, g's constant, its factor of ε, its trend (nz,), and 1 / ℓ (nz,).
        coefficients: affine maps from η and ξ, for each output. They give the weights of the
            kernels, or, for each stage, the coefficients of the polynomial in y.
        centres: of the kernels, as y / ℓ, (ng, groups, nz, 4).
        terms: each output's number of groups of monomials, and then a pair for each monomial but
            the constant: the monomial and the entry of y whose product it is.
        best: a lower bound on each entry's largest excess over its baseline, (K, nh).
        maxima: that excess as a float32 in the upper bits, and its sample's complement below.
        failures: see `Builder.append`. Only the consecutive samples count.
        trace: (x, u), the deviations, z and h of each stage, and then the normal numbers. Each is
            a row of `trace_stride` samples.
    """

    counts: T
    seeds: T
    scale: T
    input_bounds: T
    stages: T
    limits: T
    scheduled: T
    initial_map: T
    update_slots: T
    update_factors: T
    gp_stages: T
    coefficients: T
    centres: T
    terms: T
    best: T
    maxima: T
    failures: T
    trace: T


@dataclass(frozen=True)
class Counts(Generic[T]):
    """The sizes that may change between launches. A `_slot` is where an array starts in scratch.

    Attributes:
        shared_pairs: pairs of normal numbers η; `own_pairs` likewise of one output's ε and ξ.
        initial_columns: the η that `initial_map` reads; `tied_columns` those that the GP reads.
        own_columns: the ξ that each output reads.
        term_groups: of monomials, in the layout of `coefficients`. 0 selects the kernels.
        records_maxima: 0 to count failures only.
        trace_stride: 0 for no trace.
    """

    stage_count: T
    scheduled_samples: T
    scheduled_stages: T
    scheduled_count: T
    shared_pairs: T
    initial_groups: T
    initial_columns: T
    decay_count: T
    noise_pairs: T
    own_pairs: T
    tied_columns: T
    own_columns: T
    kernel_groups: T
    term_groups: T
    feature_slot: T
    excess_slot: T
    consecutive_samples: T
    records_maxima: T
    failure_capacity: T
    trace_stride: T


BUFFER_NAMES = tuple(field.name for field in fields(Buffers))
COUNT_NAMES = tuple(field.name for field in fields(Counts))


class ScratchLayout(NamedTuple):
    """Where each array of fixed size starts in a sample's scratch memory. g is at 0."""

    scaled_input: int
    deviations: int
    normals: int


def get_scratch_layout(stepping: Stepping) -> ScratchLayout:
    """Return the slots for the problem of `stepping`. `initial_map` may write three spare ones."""
    problem = stepping.problem
    deviation_count = problem.sampled_parameters + VECTOR_LENGTH - 1
    sizes = problem.residual_map.shape[1], problem.gp_input.numel(), deviation_count
    return ScratchLayout(*accumulate(sizes))


def declare_buffers(real: DataType) -> list[Buffer]:
    """Return the kernel's arguments for this precision."""
    types = dict.fromkeys(("counts", "update_slots", "terms"), DataType.INDEX)
    types |= {"seeds": DataType.UINT64, "maxima": DataType.UINT64}
    types |= {"best": DataType.FLOAT32, "failures": DataType.UINT32}
    outputs = "best", "maxima", "failures", "trace"
    return [Buffer(name, types.get(name, real), name in outputs) for name in BUFFER_NAMES]


def get_trace_offsets(stepping: Stepping) -> list[int]:
    """Return where (x, u), the deviations, z and h start in a stage of the trace, and its end."""
    problem = stepping.problem
    sizes = problem.sampled_parameters, problem.gp_input.numel(), len(stepping.counted)
    return [0, *accumulate(sizes, initial=problem.state_size + problem.input_size)]
