"""What to tell the user about how a run ended. It never advises what the call has already done."""

import enum
from typing import NamedTuple

from jaxflopt._problem.status import Reason


class Given(enum.IntFlag):
    """What the call had."""

    SIGNED = 1  # errors that ``absolute=True`` could apply to
    BOUNDS = 2


class Cause(NamedTuple):
    """Why a run ended, with all that its message needs."""

    reason: Reason
    variable: str  # the one that has grown most
    signed: bool  # whether ``absolute=True`` could apply to the errors
    bounded: bool

    @property
    def message(self) -> str:
        return _MESSAGES[self.reason].format(
            variable=self.variable,
            bound=f"give it a finite bound{' too' * self.bounded}",
            for_abs=", and pass absolute=True in place of abs" * self.signed,
            if_signed=", or pass absolute=True if the errors are signed" * self.signed,
            within="tighten the bounds to" if self.bounded else "give bounds that",
        )


_MESSAGES = {
    Reason.CONVERGED: ("Converged: no nearby point is better."),
    Reason.MAX_EVALS: (
        "Not finished: max_evals ran out. Raise it, or solve again from this result."
    ),
    Reason.RUNNING: ("Not finished: this is the best point so far. Let the run go on."),
    Reason.MAX_ITER: (
        "Not finished: the last cycle reached its iteration limit. Raise max_iter, or use the "
        "default method."
    ),
    Reason.STALLED: (
        "Stalled: no step helps, but the result could not be shown to be an optimum. Check the "
        "derivatives with check_gradients, look for noise or a kink inside the function (return "
        "each branch of a max as its own error{for_abs}), or raise tol."
    ),
    Reason.NOISY: (
        "Stalled: the simulator's noise hides whether anything nearby is better, and this is the "
        "best point seen. Have the simulator give more digits or work to a tighter tolerance, or "
        "look for a kink or a jump in its results."
    ),
    Reason.HIDDEN_CONSTRAINT: (
        "Stalled: the result lies at the edge of where the simulator works, and would improve "
        "beyond it. State that edge as a bound or constraint, or try another start."
    ),
    Reason.BEATEN: (
        "Stalled: each point that looked like an optimum was worse than another that had been "
        "seen, and this is the best point seen. Look for noise, a jump or a kink in the function."
    ),
    Reason.FLAT: (
        "Stalled: the gradient is zero at and around the start, so there is nothing to follow. "
        "Look for rounding, floor or stop_gradient in the function, or start where it varies."
    ),
    Reason.PLATEAU: (
        "Stalled on a plateau: around this point the worst error changes by no more than rounding, "
        "so nothing shows which way is down. Start where that error varies, or search the bounds "
        "with explore."
    ),
    Reason.CYCLES_SPENT: (
        "Stalled: the cycles ended before they reached an optimum. Allow more cycles, bring the "
        "variables and errors near 1 in size, or use the default method."
    ),
    Reason.CONSTRAINTS_LOST: (
        "Stalled: the cycles ended outside the constraints, and this is the best point on the way "
        "that kept them. Allow more cycles, raise alpha if the method is Flopt2, or use the "
        "default method."
    ),
    Reason.RAN_OFF: (
        "No optimum was found: {variable} ran off towards infinity while the value levelled off. "
        "Either {bound}, or try another start."
    ),
    Reason.RAN_OFF_INFEASIBLE: (
        "No point was found that keeps the constraints: they come nearer to holding only as "
        "{variable} runs off towards infinity. Check the constraints, or try another start."
    ),
    Reason.INFEASIBLE: (
        "No point was found that keeps the constraints, and this one comes nearest. Check that "
        "they agree with each other and with the bounds (ineq must be >= 0), or try another start."
    ),
    Reason.CROSSED_BOUNDS: (
        "Nothing was solved: a lower bound is above its upper bound, or is NaN. Correct the bounds."
    ),
    Reason.TRANSFORM_TOO_WEAK: (
        "No point was found that keeps the constraints. Check that they can be met; then allow "
        "more cycles, raise alpha if the method is Flopt2, or use the default method."
    ),
    Reason.UNBOUNDED: (
        "No optimum was found: the value keeps falling as {variable} runs away. To stop that, "
        "{bound} or a constraint{if_signed}."
    ),
    Reason.NONFINITE: (
        "Nothing was solved: the function or its derivative is NaN or Inf at the start. Start "
        "where both are finite, and {within} keep x there."
    ),
    Reason.NO_RESULT: (
        "Nothing was solved: with the simulator's results, the function is NaN or Inf at the start "
        "and at every point tried around it. Start where the simulator works."
    ),
    Reason.BAD_SETTING: (
        "Nothing was solved: a setting is out of range, which under jit or vmap cannot raise an "
        "error. Check p, tol and the settings of the method."
    ),
}
