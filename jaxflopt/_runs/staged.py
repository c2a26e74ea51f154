"""One solve as a series of short compiled stages, between which Python is in charge."""

import functools
import os
import time
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._methods.common import Snapshot
from jaxflopt._problem.inputs import check_count, is_traced
from jaxflopt._problem.status import Reason
from jaxflopt._runs import checkpoint as _checkpoint
from jaxflopt._runs import interrupt as _interrupt
from jaxflopt._runs.checkpoint import Path
from jaxflopt._runs.fingerprint import fingerprint
from jaxflopt._solve import kernel as _kernel
from jaxflopt._solve import progress as _progress
from jaxflopt._solve.call import Call, Inputs, Task
from jaxflopt._solve.layout import flatten
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.solver import UNLIMITED, Solver

_STAGE_SECONDS = 0.1  # compiled code cannot be interrupted, so this is how long Ctrl-C waits
_MOST_GROWTH = 4  # of the budget, from one stage to the next


@partial(jax.jit, static_argnums=0)
def _start(task: Task, inputs: Inputs) -> tuple[Any, Snapshot]:
    solver = Solver(Call(task, inputs))
    state = _firmly_typed(solver.start())
    return state, solver.snapshot(state)


@partial(jax.jit, static_argnums=0)
def _advance(task: Task, inputs: Inputs, state: Any, until: Array) -> tuple[Any, Snapshot]:
    """Every step of a run is made by this one program, so its cuts cannot change its rounding."""
    solver = Solver(Call(task, inputs))
    state = _firmly_typed(_kernel.fused(lambda: solver.advance(state, until)))
    return state, solver.snapshot(state)


@partial(jax.jit, static_argnums=0)
def _solution(task: Task, inputs: Inputs, state: Any) -> Solution:
    solver = Solver(Call(task, inputs))
    return solver.solution(solver.algorithm.result(state))


@partial(jax.jit, static_argnums=0)
def _parameters(task: Task, inputs: Inputs) -> list[Array]:
    """One number from each array on which the problem depends, through closures too."""
    return [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(flatten(Call(task, inputs))[0])]


def _firmly_typed(state: Any) -> Any:
    """Without weak types, as a state read from a file is."""
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype) if leaf.weak_type else leaf, state)


def quiet(call: Call) -> Call:
    """Between stages the display is drawn from Python, so the program needs no callback."""
    return Call(call.task._replace(progress=False), call.inputs)


def is_transformed(call: Call) -> bool:
    """Whether this is under ``jit``, ``grad`` or ``vmap``, if only through a closure."""
    return is_traced(call.inputs) or is_traced(_parameters(*quiet(call)))


class Stages:
    """The workings of ``Run``, for a call that has been checked."""

    def __init__(self, call: Call, checkpoint: Path | None = None) -> None:
        # Copies, since the caller may write to its NumPy arrays between stages.
        self._call = quiet(call)._replace(inputs=jax.tree.map(_own_copy, call.inputs))
        self._progress, self._checkpoint = call.task.progress, checkpoint
        self._display: _progress.Display | None = None
        self._autosave: _checkpoint.Autosave | None = None
        self._stage_evals = 1
        self._state, self._snapshot = _start(*self._call)
        if checkpoint is not None:
            _checkpoint.check_path(checkpoint)
            if os.path.exists(checkpoint):
                self.load(checkpoint)
            self._autosave = _checkpoint.Autosave(partial(self.save, checkpoint))

    @property
    def done(self) -> bool:
        """Whether the run has ended, in success or not."""
        return int(self._state.reason) != Reason.RUNNING

    @property
    def snapshot(self) -> Snapshot:
        """Where the run stands, as a named tuple that costs next to nothing to read.

        Its fields are ``cycle`` (from 0), ``p``, ``iterations``, ``evals``, ``kept``,
        ``objective`` (the cycle's own), ``maximum`` (the best value so far) and ``x`` (the
        current point, flat).
        """
        values: Any = map(np.asarray, self._snapshot)
        return Snapshot._make(value if value.ndim else value.item() for value in values)

    @property
    def solution(self) -> Solution:
        """The answer; until the run is done, the best point so far, with status ``MAX_EVALS``."""
        return _solution(*self._call, self._state)

    def advance(self, evals: int | None = None) -> Self:
        """Go on for ``evals`` more evaluations, or to the end. A step is never cut in two, so a
        few more may be made. After Ctrl-C the run is whole, and can be read or advanced."""
        if evals is not None:
            check_count("evals", evals, 1)
        until = min(int(self._state.evals) + int(evals or UNLIMITED), UNLIMITED)
        try:
            with _interrupt.deferred() as check_interrupt:
                while not self.done and int(self._state.evals) < until:
                    self._stage(until)
                    check_interrupt()
        except BaseException as error:
            self._pause()
            if isinstance(error, KeyboardInterrupt):
                saved = "" if self._checkpoint is None else f" Saved to {self._checkpoint}."
                error.add_note(f"The best value so far is {self.snapshot.maximum:.10g}.{saved}")
            raise
        return self

    def save(self, path: Path) -> None:
        """Write the run to a checkpoint file, replacing any file that is there."""
        _checkpoint.check_path(path)
        _checkpoint.save(path, self._identity, self._state)

    def load(self, path: Path) -> Self:
        """Go to where a saved run of the same problem stood. Only ``max_evals`` may differ.

        Raises:
            ValueError: If the file is damaged, too new, or another problem's.
        """
        _checkpoint.check_path(path)
        saved = _checkpoint.load(path, self._identity)
        state = jax.tree.map(jnp.asarray, saved.restore(self._state))
        if saved.max_evals != self._identity.max_evals:
            state = self._with_new_budget(state)
        self._state, self._snapshot = self._run_until(state, 0)
        return self

    @functools.cached_property
    def _identity(self) -> _checkpoint.Identity:
        return _checkpoint.Identity("solve", fingerprint(self._call), self._call.inputs.max_evals)

    def _run_until(self, state: Any, evals: int) -> tuple[Any, Snapshot]:
        return jax.block_until_ready(_advance(*self._call, state, np.int32(evals)))

    def _stage(self, until: int) -> None:
        if self._progress and self._display is None:
            self._display = _progress.Display()
        before, began = int(self._state.evals), time.perf_counter()
        until = min(until, before + self._stage_evals)
        self._state, self._snapshot = self._run_until(self._state, until)
        made, seconds = int(self._state.evals) - before, time.perf_counter() - began
        fitting = int(made * _STAGE_SECONDS / max(seconds, 1e-6))
        self._stage_evals = max(1, min(fitting, max(self._stage_evals, _MOST_GROWTH * made)))
        if self._display:
            self._display.update(_progress.describe(self.snapshot))
        if self.done:
            self._pause()
        elif self._autosave:
            self._autosave.if_due()

    def _pause(self) -> None:
        """Leave the file up to date, and the terminal ready for other output."""
        if self._autosave:
            self._autosave.now()
        if self._display:
            self._display.close()
            self._display = None

    def _with_new_budget(self, state: Any) -> Any:
        """A spent budget changes nothing in a state but its reason, so the run can be reopened."""
        if int(state.reason) not in (Reason.RUNNING, Reason.MAX_EVALS):
            return state
        running, spent = (
            state._replace(reason=jnp.asarray(int(reason), state.reason.dtype))
            for reason in (Reason.RUNNING, Reason.MAX_EVALS)
        )
        budget = self._identity.max_evals or UNLIMITED
        if int(state.evals) >= budget:
            return spent
        # Only the method knows what its next step costs.
        following, _ = self._run_until(running, int(state.evals) + 1)
        return following if int(following.evals) <= budget else spent


def _own_copy(leaf: Any) -> Any:
    return jnp.array(leaf) if isinstance(leaf, np.ndarray) else leaf
