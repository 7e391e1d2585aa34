"""The rollout of one sample under a plan: the one definition behind the CPU and the CUDA kernel.

A sample is a 64-bit seed, from which the kernel derives all its normal numbers. A pool of any size
therefore takes no memory, and gives the same result in any order and on any device.
"""

import math
from collections.abc import Sequence
from functools import partial

from sampling_gpmpc_ros.mpc.risk.layout import (
    COUNT_NAMES,
    MEAN_SEED,
    Buffers,
    Counts,
    get_scratch_layout,
    get_trace_offsets,
)
from sampling_gpmpc_ros.mpc.risk.stepping import Stepping
from sampling_gpmpc_ros.numerics.builder import VECTOR_LENGTH, Buffer, Builder, DataType, Value
from sampling_gpmpc_ros.numerics.casadi_graph import emit_function
from sampling_gpmpc_ros.numerics.math_functions import (
    compute_gaussian,
    compute_maximum,
    compute_minimum,
    derive_key,
    draw_normal_pair,
)

_STREAM_LENGTH = 2**16
"""Counters per stream of normal numbers. Stream 0 is η, then come the outputs, then the stages."""


def emit_rollout(stepping: Stepping, builder: Builder) -> None:
    """Describe the kernel to `builder`, whose buffers are those of `declare_buffers`."""
    with builder.for_each_sample() as (sample, is_active):
        _Rollout(stepping, builder, sample, is_active).emit()


class _Rollout:
    def __init__(self, stepping: Stepping, builder: Builder, sample: Value, is_active: Value):
        self._stepping = stepping
        self._builder = builder
        self._sample = sample
        self._is_active = is_active
        self._buffers = Buffers(*builder.buffers)
        self._slots = get_scratch_layout(stepping)
        self._counts = Counts(
            *(self._load(self._buffers.counts, k) for k in range(len(COUNT_NAMES)))
        )
        problem = stepping.problem
        self._state_size = problem.state_size
        self._width = problem.state_size + problem.input_size
        self._output_count = self._make_index(problem.residual_map.shape[1])
        self._row_count = len(stepping.counted)
        seed = self._load_seed()
        self._key = derive_key(seed)
        scale = self._load(self._buffers.scale, 0)
        self._scale = builder.select(seed.is_equal(MEAN_SEED), 0.0, scale)

    def emit(self) -> None:
        """Draw the sample, run the stages, and report a failure or any new maxima."""
        builder, counts, buffers = self._builder, self._counts, self._buffers
        self._draw_sample()
        state = [self._load(buffers.stages, k) for k in range(self._state_size)]
        lowest = builder.make_constant(-math.inf, builder.real)
        initial = [lowest, lowest.convert_to(DataType.FLOAT32), *state]
        violation, lead, *_ = builder.fold(counts.stage_count, initial, self._run_stage)
        is_consecutive = self._sample < counts.consecutive_samples.convert_to(DataType.UINT32)
        has_failed = self._is_active & is_consecutive & (violation > 0)
        with builder.when(has_failed):
            builder.append(buffers.failures, counts.failure_capacity, self._sample, has_failed)
        is_candidate = self._is_active & (violation <= 0) & (lead >= 0)
        with builder.when(counts.records_maxima), builder.when(is_candidate):
            entry_count = counts.stage_count * self._row_count
            builder.repeat(entry_count, partial(self._record_maximum, is_candidate))
        with builder.when(counts.trace_stride):
            builder.repeat(counts.feature_slot - self._slots.normals, self._trace_normal)

    def _load_seed(self) -> Value:
        builder, sample, seeds = self._builder, self._sample, self._buffers.seeds
        consecutive = self._counts.consecutive_samples.convert_to(DataType.UINT32)
        is_listed = self._is_active & (sample >= consecutive)
        position = builder.select(is_listed, sample - consecutive + 1, 0)
        increment = builder.select(is_listed, 0, sample).convert_to(DataType.UINT64)
        return builder.load(seeds, position) + increment

    def _draw_sample(self) -> None:
        """Write η, each output's ε and ξ, the initial deviations and the kernels' weights."""
        builder, counts, slots = self._builder, self._counts, self._slots
        self._draw_stream(self._make_index(0), counts.shared_pairs, self._make_index(slots.normals))

        def draw_deviations(group: Value) -> None:
            start = group * (counts.initial_columns + 1) * VECTOR_LENGTH
            segments = [(self._make_index(slots.normals), counts.initial_columns)]
            values = self._apply_affine_map(self._buffers.initial_map, start, segments)
            first = slots.deviations + counts.scheduled_count + group * VECTOR_LENGTH
            self._store_group(first, values)

        def draw_output(output: Value) -> None:
            self._draw_stream(output + 1, counts.own_pairs, self._get_own_slot(output))

            def draw_weights(group: Value) -> None:
                group += output * counts.kernel_groups
                weights = self._compute_coefficients(output, group)
                self._store_group(counts.feature_slot + group * VECTOR_LENGTH, weights)

            builder.repeat(counts.kernel_groups, draw_weights)

        builder.repeat(counts.initial_groups, draw_deviations)
        builder.repeat(self._output_count, draw_output)

    def _run_stage(self, stage: Value, violation: Value, lead: Value, *state: Value) -> list[Value]:
        """Return the largest excess over a limit, the largest lead over `best`, and x⁺."""
        builder, counts, stepping = self._builder, self._counts, self._stepping
        problem = stepping.problem
        parameter_offset = self._width + problem.input_size * self._state_size
        record = stage * (parameter_offset + problem.parameters.numel())
        variables = [*state, *self._apply_policy(record, state)]
        builder.repeat(counts.scheduled_count, partial(self._load_scheduled_deviation, stage))

        def load_input(argument: int, index: int) -> Value:
            if argument == 0:
                return variables[index]
            if argument == 2:
                return builder.load(self._buffers.stages, record + (parameter_offset + index))
            first_slot = self._slots.deviations if argument == 1 else 0
            return builder.load_scratch(self._make_index(first_slot + index))

        (gp_input,) = emit_function(builder, stepping.gp_input_function, load_input)
        remaining_steps = counts.stage_count - 1 - stage
        with builder.when(remaining_steps):
            self._compute_residual(stage, gp_input)
        successor, values = emit_function(builder, stepping.transition_function, load_input)
        for row, value in enumerate(values):
            entry = stage * self._row_count + row
            limit = builder.load(self._buffers.limits, 2 * entry)
            violation = compute_maximum(compute_minimum(value, math.inf) - limit, violation)
        with builder.when(counts.trace_stride):
            deviations = [load_input(1, k) for k in range(problem.sampled_parameters)]
            traced = [*variables, *deviations, *gp_input, *values]
            for row, value in enumerate(traced):
                self._trace(stage * len(traced) + row, value)
        (lead,) = builder.fold(
            counts.records_maxima, [lead], partial(self._store_excesses, stage, values)
        )
        with builder.when(remaining_steps):
            self._advance_deviations(stage)
        return [violation, lead, *successor]

    def _apply_policy(self, record: Value, state: Sequence[Value]) -> list[Value]:
        """Return u = ū + K (x − x̄), saturated at the input bounds."""
        stages, bounds = self._buffers.stages, self._buffers.input_bounds
        errors = [x - self._builder.load(stages, record + k) for k, x in enumerate(state)]
        inputs, input_size = [], self._width - len(state)
        for index in range(input_size):
            total = self._builder.load(stages, record + (len(state) + index))
            for column, error in enumerate(errors, start=self._width + index * len(state)):
                total += self._builder.load(stages, record + column) * error
            total = compute_maximum(total, self._load(bounds, index))
            inputs.append(compute_minimum(total, self._load(bounds, input_size + index)))
        return inputs

    def _load_scheduled_deviation(self, stage: Value, index: Value) -> None:
        counts, unsigned = self._counts, DataType.UINT32
        row = self._key[0] % counts.scheduled_samples.convert_to(unsigned)
        start = row * (counts.scheduled_stages * counts.scheduled_count).convert_to(unsigned)
        position = start + (stage * counts.scheduled_count + index).convert_to(unsigned)
        deviation = self._scale * self._builder.load(self._buffers.scheduled, position)
        self._builder.store_scratch(index + self._slots.deviations, deviation)

    def _compute_residual(self, stage: Value, z: Sequence[Value]) -> None:
        """Write g(z): for each output its trend, plus either a polynomial or a sum of kernels."""
        builder, size = self._builder, len(z)
        load = partial(builder.load, self._buffers.gp_stages)
        record = stage * (2 * size + self._output_count * (2 + 2 * size))
        y = [(z[k] - load(record + k)) * load(record + (size + k)) for k in range(size)]
        with builder.when(self._counts.term_groups):
            self._compute_monomials(y)

        def compute_output(output: Value) -> None:
            start = record + 2 * size + output * (2 + 2 * size)
            total = load(start) + load(start + 1) * builder.load_scratch(self._get_own_slot(output))
            for k, entry in enumerate(z):
                total += load(start + (2 + k)) * entry
            total = self._add_polynomial(stage, output, total)
            scaled = [entry * load(start + (2 + size + k)) for k, entry in enumerate(y)]
            builder.store_scratch(output, self._add_kernels(scaled, output, total))

        builder.repeat(self._output_count, compute_output)

    def _add_polynomial(self, stage: Value, output: Value, total: Value) -> Value:
        builder, counts = self._builder, self._counts

        def add_group(group: Value, total: Value) -> list[Value]:
            first = (output * (counts.stage_count - 1) + stage) * counts.term_groups
            for k, coefficient in enumerate(self._compute_coefficients(output, first + group)):
                slot = counts.feature_slot + group * VECTOR_LENGTH + k
                total += coefficient * builder.load_scratch(slot)
            return [total]

        return builder.fold(builder.load(self._buffers.terms, output), [total], add_group)[0]

    def _add_kernels(self, y: Sequence[Value], output: Value, total: Value) -> Value:
        builder, counts, size = self._builder, self._counts, len(y)

        def add_group(group: Value, total: Value) -> list[Value]:
            group += output * counts.kernel_groups
            squares = [builder.make_constant(0.0, builder.real)] * VECTOR_LENGTH
            for k, entry in enumerate(y):
                start = (group * size + k) * VECTOR_LENGTH
                offsets = [entry - c for c in builder.load_vector(self._buffers.centres, start)]
                squares = [s + offset * offset for s, offset in zip(squares, offsets, strict=True)]
            for k, square in enumerate(squares):
                weight = builder.load_scratch(counts.feature_slot + group * VECTOR_LENGTH + k)
                total += weight * compute_gaussian(square)
            return [total]

        return builder.fold(counts.kernel_groups, [total], add_group)[0]

    def _compute_monomials(self, y: Sequence[Value]) -> None:
        builder, counts, input_slot = self._builder, self._counts, self._slots.scaled_input
        self._store_group(self._make_index(input_slot), y)
        builder.store_scratch(counts.feature_slot, builder.make_constant(1.0, builder.real))

        def compute_monomial(index: Value) -> None:
            pair = self._output_count + 2 * index
            parent = counts.feature_slot + builder.load(self._buffers.terms, pair)
            factor = input_slot + builder.load(self._buffers.terms, pair + 1)
            product = builder.load_scratch(parent) * builder.load_scratch(factor)
            builder.store_scratch(counts.feature_slot + index + 1, product)

        builder.repeat(counts.term_groups * VECTOR_LENGTH - 1, compute_monomial)

    def _advance_deviations(self, stage: Value) -> None:
        """Apply θ⁺ = a θ + σ ξ to the deviations that do not last."""
        builder, counts, buffers = self._builder, self._counts, self._buffers

        def decay(index: Value) -> None:
            slot = builder.load(buffers.update_slots, index)
            factor = builder.load(buffers.update_factors, index)
            builder.store_scratch(slot, factor * builder.load_scratch(slot))

        def add_noise(pair: Value) -> None:
            for k, normal in enumerate(self._draw_pair(self._output_count + stage + 1, pair)):
                index = counts.decay_count + 2 * pair + k
                slot = builder.load(buffers.update_slots, index)
                noise = builder.load(buffers.update_factors, index) * normal
                builder.store_scratch(slot, builder.load_scratch(slot) + noise)

        builder.repeat(counts.decay_count, decay)
        builder.repeat(counts.noise_pairs, add_noise)

    def _store_excesses(
        self, stage: Value, values: Sequence[Value], _: Value, lead: Value
    ) -> list[Value]:
        """Keep each value less its baseline, until it is known whether the sample fails."""
        builder = self._builder
        for row, value in enumerate(values):
            entry = stage * self._row_count + row
            excess = value - builder.load(self._buffers.limits, 2 * entry + 1)
            builder.store_scratch(self._counts.excess_slot + entry, excess)
            best = builder.load(self._buffers.best, entry)
            lead = compute_maximum(excess.convert_to(DataType.FLOAT32) - best, lead)
        return [lead]

    def _record_maximum(self, is_candidate: Value, entry: Value) -> None:
        """Positive floats order as their bits do. Of equal values, the first sample wins."""
        builder, buffers = self._builder, self._buffers
        excess = builder.load_scratch(self._counts.excess_slot + entry).convert_to(DataType.FLOAT32)
        is_better = is_candidate & (excess >= builder.load(buffers.best, entry))
        with builder.when(is_better):
            upper = excess.reinterpret_as(DataType.UINT32).convert_to(DataType.UINT64) << 32
            key = upper | (self._sample ^ 0xFFFFFFFF).convert_to(DataType.UINT64)
            key = builder.reduce_maximum(builder.select(is_better, key, 0))
            builder.update_maximum(buffers.maxima, entry, key)
            best = (key >> 32).convert_to(DataType.UINT32).reinterpret_as(DataType.FLOAT32)
            builder.store(buffers.best, entry, best)

    def _compute_coefficients(self, output: Value, group: Value) -> list[Value]:
        counts = self._counts
        start = group * (1 + counts.tied_columns + counts.own_columns) * VECTOR_LENGTH
        tied = self._make_index(self._slots.normals), counts.tied_columns
        own = self._get_own_slot(output) + 1, counts.own_columns
        return self._apply_affine_map(self._buffers.coefficients, start, [tied, own])

    def _apply_affine_map(
        self, buffer: Buffer, start: Value, segments: Sequence[tuple[Value, Value]]
    ) -> list[Value]:
        """Return the group of rows at `start`, for segments (first slot, length) of scratch."""
        builder = self._builder

        def add_column(start: Value, slot: Value, column: Value, *totals: Value) -> list[Value]:
            entries = builder.load_vector(buffer, start + (column + 1) * VECTOR_LENGTH)
            normal = builder.load_scratch(slot + column)
            return [total + entry * normal for total, entry in zip(totals, entries, strict=True)]

        totals = builder.load_vector(buffer, start)
        for slot, length in segments:
            totals = builder.fold(length, totals, partial(add_column, start, slot))
            start += length * VECTOR_LENGTH
        return totals

    def _draw_stream(self, stream: Value, pair_count: Value, slot: Value) -> None:
        self._builder.repeat(
            pair_count,
            lambda pair: self._store_group(slot + 2 * pair, self._draw_pair(stream, pair)),
        )

    def _draw_pair(self, stream: Value, pair: Value) -> list[Value]:
        normals = draw_normal_pair(self._key, stream * _STREAM_LENGTH + pair)
        return [self._scale * each.convert_to(self._builder.real) for each in normals]

    def _get_own_slot(self, output: Value) -> Value:
        """Return the slot of this output's ε, which its ξ follow."""
        counts = self._counts
        return self._slots.normals + 2 * (counts.shared_pairs + output * counts.own_pairs)

    def _trace_normal(self, index: Value) -> None:
        normal = self._builder.load_scratch(index + self._slots.normals)
        first_row = self._counts.stage_count * get_trace_offsets(self._stepping)[-1]
        self._trace(first_row + index, normal)

    def _trace(self, row: Value, value: Value) -> None:
        self._builder.store_per_sample(self._buffers.trace, row * self._counts.trace_stride, value)

    def _store_group(self, slot: Value, values: Sequence[Value]) -> None:
        for k, value in enumerate(values):
            self._builder.store_scratch(slot + k, value)

    def _load(self, buffer: Buffer, index: int) -> Value:
        return self._builder.load(buffer, self._make_index(index))

    def _make_index(self, index: int) -> Value:
        return self._builder.make_constant(index, DataType.INDEX)
