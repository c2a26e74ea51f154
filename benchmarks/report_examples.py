"""The report's method: against the NumPy baseline, on the 25 problems, and with dropping."""

from functools import partial

import jax
import numpy as np

import jaxflopt as jf
from benchmarks import check
from benchmarks.baseline.examples import BASELINE_EXAMPLES
from benchmarks.solving import solve
from benchmarks.timing import duration, geometric_mean, once, table, warm
from jaxflopt.problems import EXAMPLES, LUKSAN_VLCEK
from jaxflopt.problems._settings import EXAMPLE_METHODS
from jaxflopt.problems.transformer import FREQUENCIES, reflection


def examples() -> None:
    """The five examples, compiled, beside the same method in NumPy."""
    rows, ratios = [], []
    for name, problem in EXAMPLES.items():
        ours, baseline = (
            partial(solve, problem, method=EXAMPLE_METHODS[name], jit=True),
            BASELINE_EXAMPLES[name],
        )
        solution, first = once(ours)
        if not (solution.success and np.allclose(solution.x, baseline().x, atol=1e-5)):
            raise RuntimeError(f"the answers to {name} differ")
        compiled, plain = warm(ours, 0.5), warm(baseline, 0.5)
        ratios.append(plain / compiled)
        rows.append([name, *map(duration, (first, compiled, plain)), f"{ratios[-1]:.1f}"])
    rows.append(["geometric mean", "", "", "", f"{geometric_mean(ratios):.1f}"])
    table(["Example", "Compiling", "Warm", "NumPy baseline", "Times as fast"], rows)


def flopt2() -> None:
    """``Flopt2`` on the 25 problems, and the work that dropping saves."""
    rows = []
    for eta in (0.0, 5e-4):
        runs = [(p, solve(p, method=jf.Flopt2(eta=eta))) for p in LUKSAN_VLCEK.values()]
        missed = [p.name for p, solution in runs if not check.solved(p, solution.x)]
        successes = sum(bool(solution.success) for _, solution in runs)
        wrong = sum(s.success and not check.solved(p, s.x, 1e-5) for p, s in runs)
        rows.append([eta, 25 - len(missed), ", ".join(missed), successes, wrong, _analyses(eta)])
    header = ["eta", "Solved to 1e-6", "Missed", "Successes", "Of them off by over 1e-5"]
    table([*header, "Transformer's single-frequency evaluations"], rows)


def _analyses(eta: float) -> int:
    frequencies: list[float] = []

    def counted(x: jax.Array, w: jax.Array) -> jax.Array:
        jax.debug.callback(frequencies.append, w)
        return reflection(x, w)

    method = jf.Flopt2(p0=8.0, factor=6.0, cycles=4, eta=eta)
    once(
        lambda: jf.minimax(
            jf.sampled(counted, FREQUENCIES), EXAMPLES["transformer"].x0, method=method
        )
    )
    return len(frequencies)
