"""Parameters of the controller, for any system."""

from dataclasses import dataclass

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.field import Group, setting

MAX_POINTS = 200_000


@dataclass(frozen=True, kw_only=True)
class MpcSettings(Group):
    """What `Controller` needs besides the problem."""

    samples: int = setting(
        20,
        f"N, the number of sampled dynamics. samples × horizon is at most {MAX_POINTS}.",
        minimum=1,
        maximum=10_000,
    )
    risk: float = setting(
        0.0,
        "The chance, under the model, that a plan breaks a constraint. 0 leaves that to samples.",
        minimum=0,
        maximum=0.5,
    )
    horizon: int = setting(16, "H, the number of predicted steps.", minimum=1, maximum=100)
    sqp_iterations: int = setting(1, "L, SQP iterations per step.", minimum=1, maximum=100)
    sqp_tolerance: float = setting(
        1e-5,
        "Stop before L iterations once no state or input moves more than this share of its size.",
        minimum=0,
    )
    memory: int = setting(
        1,
        "L̃, how many draws the forward sampler carries to the next step.",
        minimum=0,
        maximum=20,
    )
    seed: int = setting(0, "Seed of every random draw.", minimum=0, maximum=2**63 - 1)
    sampler: str = setting(
        "forward",
        "forward: the paper's sequential draws. pathwise: each sample is one fixed function.",
        choices=("forward", "pathwise"),
    )
    solver: str = setting(
        "condensed",
        "condensed: DAQP on the shared inputs. acados: the paper's stacked formulation.",
        choices=("condensed", "acados"),
    )
    device: str = setting(
        "auto",
        "Where the forward sampler and the rollouts of risk run. auto times a whole step with and "
        "without a CUDA GPU, if there is one. If the GPU fails, control continues on the CPU.",
        choices=("auto", "cpu", "cuda"),
    )
    backend: str = setting(
        "auto",
        "The forward sampler's code. auto: a compiled kernel on the CPU, torch on a GPU.",
        choices=("auto", "torch"),
    )
    threads: int = setting(
        1,
        "Threads that share the samples. The result is the same for any count.",
        minimum=1,
        maximum=256,
    )
    margin: float = setting(
        0.1,
        "How far every sample must stay inside each state constraint, in that constraint's unit.",
        minimum=0,
        maximum=1e12,
        live=True,
    )
    slack_penalty: float = setting(
        1e6,
        "Cost of breaking a constraint by its own size, in sizes of the cost; both are 1 in the "
        "cars' scenarios. It must exceed the constraints' multipliers.",
        minimum=1e-3,
        maximum=1e9,
        live=True,
    )
    sqrt_beta: float = setting(
        0.0,
        "√β: samples stay within this many standard deviations. 0 keeps the model's own.",
        minimum=0,
        maximum=1e6,
    )
    rkhs_bound: float = setting(
        0.0, "B_g. Above 0, √β is computed from it by Lemma 1.", minimum=0, maximum=1e6
    )
    failure_probability: float = setting(
        0.01, "p of Lemma 1, used with rkhs_bound.", minimum=1e-15, maximum=0.999
    )
    feedback_gain: tuple[float, ...] = setting(
        (), "K of u = K(x − x_ref) + v in the predictions, row by row. Empty for none."
    )
    feedback_lqr: bool = setting(False, "Take K from LQR at the problem's operating point.")
    feedback_riccati: bool = setting(
        False,
        "Give each stage its own K, from the Riccati recursion along the plan. "
        "feedback_gain and feedback_lqr go before it.",
    )
    mean_only: bool = setting(
        False, "Plan with the posterior mean alone, and no noise: a baseline for comparisons."
    )
    learn: bool = setting(False, "Update the model from each measured step.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (points := self.samples * self.horizon) > MAX_POINTS:
            raise InputError(f"samples × horizon: expected at most {MAX_POINTS}, got {points}")
        if self.sqrt_beta and self.rkhs_bound:
            raise InputError("sqrt_beta and rkhs_bound: give one of them, not both")
        if self.feedback_gain and self.feedback_lqr:
            raise InputError("feedback_gain and feedback_lqr: give one of them, not both")
        if (
            self.sampler == "pathwise"
            and self.backend == "torch"
            and not (self.risk or self.mean_only)
        ):
            raise InputError("backend: torch applies to the forward sampler; leave it at auto")
