"""The kernels of every shipped scenario, on every backend, against an independent rollout."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from kernels import BACKENDS, compile_with_nvrtc, generate_cuda_source
from reference_rollout import compute_constraint_values

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.mpc.risk.launcher import Launcher, SampleSet
from sampling_gpmpc_ros.mpc.risk.layout import declare_buffers
from sampling_gpmpc_ros.mpc.risk.program import emit_rollout
from sampling_gpmpc_ros.mpc.risk.rollouts import DOUBLE, SINGLE, RolloutEngine
from sampling_gpmpc_ros.settings.schema import PRESETS

SAMPLES = SampleSet(12345, 500, np.arange(1, 13, dtype=np.uint64) << np.uint64(60))
SEEDS = SAMPLES.list_seeds()


@pytest.fixture(scope="module", params=list(PRESETS))
def plan(request):
    scenario = api.make_scenario(api.load_settings(request.param, {"steps": 12}))
    api.simulate(scenario, driver := scenario.make_driver())
    latest, engine = driver.controller._latest, RolloutEngine(api.MpcSettings())
    engine.set_plan(latest.situation, latest.reference)
    stepping, rows = latest.situation.lineariser.stepping, latest.situation.lineariser.rows
    expected = compute_constraint_values(
        stepping.problem, latest.situation, latest.reference, engine.tube, SEEDS
    )
    std = expected.std(axis=0)
    is_uncertain = rows.enforced[:, rows.judged] & (std > 10 * rows.tolerance[rows.judged])
    assert is_uncertain.any()
    return SimpleNamespace(**locals())


def test_the_cuda_source_compiles_for_a_jetson_and_an_h100(plan):
    for real, architecture in ((SINGLE, "sm_87"), (DOUBLE, "sm_90")):
        emit_program = partial(emit_rollout, plan.stepping)
        source = generate_cuda_source(emit_program, real, declare_buffers(real))
        assert compile_with_nvrtc(source, architecture).startswith(b"\x7fELF")


@pytest.mark.parametrize("compile_kernel", BACKENDS)
def test_double_precision_matches_the_independent_rollout(plan, compile_kernel):
    """The kernels' normal numbers have single precision, which bounds the agreement."""
    launcher = Launcher(plan.stepping, DOUBLE, compile_kernel)
    arguments = plan.engine.get_arguments(DOUBLE)
    errors = np.abs(launcher.trace(arguments, SEEDS).rows - plan.expected)
    assert (errors <= 1e-3 * plan.std + 1e-9 * (1 + np.abs(plan.expected))).all()

    mean = plan.expected.mean(axis=0)
    limits = np.where(plan.is_uncertain, mean + 2.5 * plan.std, np.inf)
    result = launcher.evaluate(arguments, SAMPLES, limits, np.where(limits < np.inf, mean, np.inf))
    has_failed = (plan.expected > limits).any(axis=(1, 2))
    assert result.failure_count == has_failed[: SAMPLES.size].sum() > 0
    np.testing.assert_array_equal(
        result.failed_seeds, SEEDS[np.flatnonzero(has_failed[: SAMPLES.size])]
    )
    largest = (plan.expected[~has_failed] - mean).max(axis=0)
    is_recorded = plan.is_uncertain & (largest > 0.01 * plan.std)
    chosen = plan.expected[(result.worst_indices[is_recorded], *np.nonzero(is_recorded))]
    for actual in (result.excess[is_recorded], chosen - mean[is_recorded]):
        np.testing.assert_allclose(actual, largest[is_recorded], rtol=2e-3)
    assert not result.excess[~plan.is_uncertain].any()


@pytest.mark.parametrize("compile_kernel", BACKENDS)
def test_single_precision_is_chosen_and_errs_by_a_small_share_of_the_spread(plan, compile_kernel):
    assert plan.engine.select_precision() is SINGLE
    launcher = Launcher(plan.stepping, SINGLE, compile_kernel)
    errors = np.abs(launcher.trace(plan.engine.get_arguments(SINGLE), SEEDS).rows - plan.expected)
    # A constraint that is far from binding, such as an unused obstacle's, has large values.
    allowed = np.maximum(0.02 * plan.std, 1e-6 * np.abs(plan.expected))
    assert (errors <= allowed)[:, plan.is_uncertain].all()
