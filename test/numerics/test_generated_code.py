"""Generated code against CasADi's interpreter and SciPy's distributions, on every backend."""

import casadi as ca
import numpy as np
import pytest
from kernels import BACKENDS, compile_with_nvrtc, generate_cuda_source
from scipy import special, stats

from sampling_gpmpc_ros.numerics.builder import Buffer, DataType
from sampling_gpmpc_ros.numerics.casadi_graph import emit_function
from sampling_gpmpc_ros.numerics.cpu_kernel import CpuKernel
from sampling_gpmpc_ros.numerics.math_functions import derive_key, draw_normal_pair

SAMPLE_COUNT = 1024
UNARY = """neg exp log sqrt sq twice sin cos tan asin acos atan not floor ceil fabs sign erf inv
sinh cosh tanh asinh acosh atanh erfinv log1p expm1"""
BINARY = """add sub mul div pow constpow lt le eq ne and or fmod copysign if_else_zero fmin fmax
atan2 hypot remainder"""
X = ca.SX.sym("x", 2)


def describe_function(function, real):
    buffers = [Buffer("inputs", real), Buffer("outputs", real, writable=True)]

    def emit_program(builder):
        with builder.for_each_sample() as (sample, _):
            (outputs,) = emit_function(
                builder, function, lambda _, index: builder.load(buffers[0], 2 * sample + index)
            )
            for row, value in enumerate(outputs):
                offset = builder.make_constant(row * SAMPLE_COUNT, DataType.INDEX)
                builder.store_per_sample(buffers[1], offset, value)

    return emit_program, real, buffers


def compare_with_casadi(compile_kernel, expressions, real, inputs):
    function = ca.Function("f", [X], [ca.vertcat(*expressions.values())])
    inputs = inputs.astype(real.value)
    outputs = np.empty((len(expressions), SAMPLE_COUNT), real.value)
    compile_kernel(*describe_function(function, real)).run([inputs, outputs], 0, 0, SAMPLE_COUNT)
    with np.errstate(over="ignore"):
        expected = function.map(SAMPLE_COUNT)(inputs.T.astype(float)).full().astype(real.value)
    tolerance = 50 * np.finfo(real.value).eps
    for name, actual, row in zip(expressions, outputs, expected, strict=True):
        if name == "tan":  # near a pole, the rounding of the argument is amplified
            actual, row = np.sin(2 * np.arctan(actual)), np.sin(2 * np.arctan(row))
        if name == "erfinv":  # CasADi's own errs by 3e-6
            row = special.erfinv(inputs[:, 0].astype(float))
        np.testing.assert_allclose(actual, row, rtol=tolerance, atol=tolerance, err_msg=name)


def draw_inputs():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(SAMPLE_COUNT, 2)) * random.choice(
        [0.01, 0.5, 3], (SAMPLE_COUNT, 1)
    )
    edge_cases = [0.0, 1.0, -1.0, 0.5, 0.99999, np.inf, -np.inf, np.nan]
    inputs[:64] = np.stack(np.meshgrid(edge_cases, edge_cases), axis=-1).reshape(-1, 2)
    return inputs


@pytest.mark.parametrize("real", [DataType.FLOAT32, DataType.FLOAT64])
@pytest.mark.parametrize("compile_kernel", BACKENDS)
def test_every_scalar_operation_matches_casadi(compile_kernel, real):
    codes = {name: getattr(ca, f"OP_{name.upper()}") for name in f"{UNARY} {BINARY}".split()}
    expressions = {name: ca.SX.unary(codes[name], X[0]) for name in UNARY.split()}
    expressions |= {name: ca.SX.binary(codes[name], X[0], X[1]) for name in BINARY.split()}
    expressions |= {"overflow": ca.exp(X[0] * X[0] + 1000), "underflow": ca.exp(-1000 - X[0] ** 2)}
    expressions |= {"infinite constant": ca.fmin(X[0], ca.inf)}
    compare_with_casadi(compile_kernel, expressions, real, draw_inputs())


def build_calls():
    grid = np.linspace(-12, 12, 9)
    table = ca.interpolant("table", "linear", [grid, grid], np.sin(np.arange(81.0)))
    spline = ca.interpolant("spline", "bspline", [grid], np.cos(grid))
    nested = ca.Function("nested", [X], [X * X[0], ca.sin(X[1])], {"never_inline": True})
    return {"table": table(X), "spline": spline(X[1]), "nested": nested(X)[0][1] + nested(X)[1]}


@pytest.mark.parametrize("compile_kernel", BACKENDS)
def test_interpolants_and_nested_functions_match_casadi(compile_kernel):
    inputs = np.random.default_rng(0).uniform(-5, 5, (SAMPLE_COUNT, 2))
    compare_with_casadi(compile_kernel, build_calls(), DataType.FLOAT64, inputs)


def test_interpolants_compile_for_a_gpu():
    function = ca.Function("f", [X], [ca.vertcat(*build_calls().values())])
    source = generate_cuda_source(*describe_function(function, DataType.FLOAT32))
    assert compile_with_nvrtc(source, "sm_87").startswith(b"\x7fELF")


def draw_normals(compile_kernel, pair_count, sample_count):
    """Return (2 `pair_count`, `sample_count`) numbers of the seeds 0, 1, 2 and so on."""
    buffer = Buffer("normals", DataType.FLOAT32, writable=True)

    def emit_program(builder):
        with builder.for_each_sample() as (sample, _):
            key = derive_key(sample.convert_to(DataType.UINT64))

            def store_pair(pair):
                for row, normal in enumerate(draw_normal_pair(key, pair)):
                    builder.store_per_sample(buffer, (2 * pair + row) * sample_count, normal)

            builder.repeat(builder.make_constant(pair_count, DataType.INDEX), store_pair)

    normals = np.empty((2 * pair_count, sample_count), np.float32)
    compile_kernel(emit_program, DataType.FLOAT32, [buffer]).run([normals], 0, 0, sample_count)
    return normals.astype(float)


def test_consecutive_seeds_give_independent_standard_normals_far_into_the_tails():
    normals = draw_normals(CpuKernel, 250, 4096)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    for level in (3, 4):
        tail_count = int((np.abs(normals) > level).sum())
        assert stats.binomtest(tail_count, normals.size, 2 * stats.norm.sf(level)).pvalue > 0.001
    for values in (normals, normals**2, normals.T, normals.T**2):
        correlations = np.corrcoef(values[:100]) - np.eye(100)
        assert np.abs(correlations).max() < 5.5 / np.sqrt(values.shape[1])


@pytest.mark.parametrize("compile_kernel", BACKENDS[1:])
def test_every_backend_draws_the_same_normals(compile_kernel):
    expected = draw_normals(CpuKernel, 8, 1024)
    np.testing.assert_allclose(draw_normals(compile_kernel, 8, 1024), expected, atol=1e-5)
