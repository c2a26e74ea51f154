"""How a run can end, and what to tell the user."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. ``Solution.message`` says more."""

    CONVERGED = 0
    MAX_EVALS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5


class Reason(enum.IntEnum):
    """A finer account than ``Status``, which is the tens digit. Checkpoints store these codes, so
    one may be added but none changed."""

    CONVERGED = 0
    MAX_EVALS = 10
    RUNNING = 11
    MAX_ITER = 12
    STALLED = 20
    FLAT = 21
    CYCLES_SPENT = 22
    CONSTRAINTS_LOST = 23
    INFEASIBLE = 30
    CROSSED_BOUNDS = 31
    TRANSFORM_TOO_WEAK = 32
    UNBOUNDED = 40
    NONFINITE = 50
    BAD_SETTING = 51


MESSAGES = {
    Reason.CONVERGED: "Converged: x is feasible and passes the test of first-order optimality.",
    Reason.MAX_EVALS: (
        "The budget of evaluations ran out; raise max_evals, or solve again from this x."
    ),
    Reason.RUNNING: "The run has not finished, and x is the best point so far; let it go on.",
    Reason.MAX_ITER: (
        "The last cycle reached its iteration limit; raise max_iter, or use the default method."
    ),
    Reason.STALLED: (
        "No step improves on x, yet it fails the optimality test; check the derivatives with "
        "check_gradients, look for noise or a kink inside the function (return each branch of a "
        "max as its own error, and pass absolute=True in place of abs), or raise tol."
    ),
    Reason.FLAT: (
        "The gradient is zero at and around the start, so there is nothing to follow; look for "
        "rounding, floor or stop_gradient in the function, or start where it varies."
    ),
    Reason.CYCLES_SPENT: (
        "The cycles ended at a point that fails the optimality test; allow more cycles, bring the "
        "variables and errors near 1 in size, or use the default method."
    ),
    Reason.CONSTRAINTS_LOST: (
        "The cycles ended outside the constraints, and x is the best feasible point on the way; "
        "allow more cycles, raise alpha if the method is Flopt2, or use the default method."
    ),
    Reason.INFEASIBLE: (
        "No feasible point was found, and x violates the constraints least; check that they agree "
        "with each other and with the bounds (ineq must be >= 0), or try another start."
    ),
    Reason.CROSSED_BOUNDS: "A lower bound is above its upper bound, or is NaN; correct the bounds.",
    Reason.TRANSFORM_TOO_WEAK: (
        "No point met the constraints; check that they can be met, then allow more "
        "cycles, raise alpha if the method is Flopt2, or use the default method."
    ),
    Reason.UNBOUNDED: (
        "The objective keeps falling as x runs away; add bounds or constraints, or pass "
        "absolute=True if the errors are signed."
    ),
    Reason.NONFINITE: (
        "The function or its derivative is NaN or Inf at the start; start where both are finite, "
        "and give bounds that keep x there."
    ),
    Reason.BAD_SETTING: (
        "A traced setting is out of range; check p, tol and the settings of the method."
    ),
}
