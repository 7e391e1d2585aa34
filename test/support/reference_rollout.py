"""A rollout in plain NumPy that shares no code with the generated kernels."""

import casadi as ca
import numpy as np


def compute_normals(seeds, stream, count):
    """Return the first `count` normal numbers (count, n) of a stream, and the keys' low words."""
    mixed = (seeds ^ (seeds >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    low, high = (mixed ^ (mixed >> np.uint64(31))).view(np.uint32).reshape(-1, 2).T
    counters = (stream * 2**16 + np.arange((count + 1) // 2, dtype=np.uint32))[:, None]

    def compute_uniform(word, key):
        word = word + counters * np.uint32(0x9E3779B9)
        word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
        word = (word ^ (word >> 15) ^ key) * np.uint32(0x846CA68B)
        word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
        return (((word ^ (word >> 15)) >> 1) + 0.5) / 2**31

    radius = np.sqrt(-2 * np.log(compute_uniform(low, high)))
    pairs = radius * np.exp(2j * np.pi * compute_uniform(high, low))
    return np.stack((pairs.real, pairs.imag), axis=1).reshape(-1, len(seeds))[:count], low


def compute_constraint_values(problem, situation, reference, tube, seeds):
    """Return h (n, K, nh) of the rows that count, for the planned `problem` and these samples."""
    rows, state_size, count = situation.lineariser.rows, problem.state_size, len(seeds)
    outputs = [problem.gp_input, problem.known_dynamics, problem.residual_map, rows.expressions]
    symbols = [problem.state, problem.input, problem.parameters]
    evaluate = ca.Function("evaluate", symbols, [ca.SX(each) for each in outputs]).map(count)
    process = np.zeros((0, 0)), np.zeros(0), np.zeros(0, int), np.zeros(0)
    initial, kept, noisy, noise_std = situation.doubt.as_process() if situation.doubt else process
    shared, low_words = compute_normals(seeds, 0, initial.shape[1])
    output_count = len(tube.means)
    own = [compute_normals(seeds, 1 + o, 1 + tube.own.shape[2])[0] for o in range(output_count)]
    own = np.array(own)
    weights = tube.means[..., None] + tube.tied @ shared[: tube.tied.shape[2]]
    weights += tube.own @ own[:, 1:]
    scheduled = situation.given[low_words % len(situation.given)]
    state, deviations, values = np.tile(reference[0, :state_size], (count, 1)), initial @ shared, []
    for stage, point in enumerate(reference):
        inputs = point[state_size:] + (state - point[:state_size]) @ situation.gains[stage].T
        if rows.saturate:
            inputs = inputs.clip(situation.tuning.input_lower, situation.tuning.input_upper)
        parameters = np.tile(situation.parameters[stage], (count, 1))
        if problem.sampled_parameters:
            sampled = np.hstack((scheduled[:, stage], deviations.T))
            parameters[:, -problem.sampled_parameters :] += sampled
        z, known, residual_map, h = (e.full() for e in evaluate(state.T, inputs.T, parameters.T))
        values.append(h[rows.judged].T)
        if stage == len(reference) - 1:
            return np.stack(values, axis=1)
        distances = (z - tube.centres[..., None]) / tube.lengthscales[:, None, :, None]
        residual = (weights * np.exp(-0.5 * (distances**2).sum(axis=2))).sum(axis=1)
        residual += tube.offsets[:, None] + tube.slopes @ z + tube.rest[:, [stage]] * own[:, 0]
        residual_map = residual_map.reshape(state_size, count, output_count)
        state = known.T + np.einsum("xno,on->nx", residual_map, residual)
        deviations = kept[:, None] * deviations
        noise = compute_normals(seeds, 1 + output_count + stage, len(noisy))[0]
        deviations[noisy] += noise_std[:, None] * noise
