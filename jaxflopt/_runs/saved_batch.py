"""A multi-start that can be watched, interrupted and saved, a chunk of starts at a time."""

import contextlib
import os
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxflopt._problem.status import Status
from jaxflopt._runs import batch as _batch
from jaxflopt._runs import checkpoint as _checkpoint
from jaxflopt._runs import interrupt as _interrupt
from jaxflopt._runs.checkpoint import Path
from jaxflopt._runs.fingerprint import fingerprint
from jaxflopt._runs.staged import quiet
from jaxflopt._solve import progress as _progress
from jaxflopt._solve.call import Call
from jaxflopt._solve.solution import Solution

# Rounding may depend on the size of a chunk, which therefore must not depend on the cores.
_PIECES = {"cpu": 64}
_ACCELERATOR_PIECES = 8


class Sweep:
    """The solutions from the first ``done`` starts, and the means to get the rest."""

    def __init__(self, call: Call, starts: Any, checkpoint: Path | None = None) -> None:
        pieces = _PIECES.get(jax.default_backend(), _ACCELERATOR_PIECES)
        self.batch = _batch.Batch(call, starts, pieces)
        self.progress, self.checkpoint = call.task.progress, checkpoint
        self.parts: list[Solution] = []
        self.done, self.converged, self.lowest = 0, 0, np.nan
        self.autosave: _checkpoint.Autosave | None = None
        if checkpoint is None:
            return
        _checkpoint.check_path(checkpoint)
        problem = fingerprint(quiet(call), self.batch.starts)
        identity = _checkpoint.Identity("multi-start", problem, call.inputs.max_evals)
        if os.path.exists(checkpoint):
            self._resume(_checkpoint.load(checkpoint, identity))
        if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(self.done)):
            raise ValueError(f"every host must see the same checkpoint at {checkpoint}")
        if jax.process_index() == 0:
            self.autosave = _checkpoint.Autosave(
                lambda: _checkpoint.save(checkpoint, identity, self.solutions)
            )

    @property
    def solutions(self) -> Solution | None:
        if len(self.parts) > 1:
            self.parts = [_batch.join(self.parts)]
        return self.parts[0] if self.parts else None

    def finish(self) -> Solution:
        """Solve from the remaining starts. Whatever ends that, what has been done is saved."""
        try:
            with contextlib.ExitStack() as stack:
                self._solve_rest(stack)
        except KeyboardInterrupt as error:
            saved = "" if self.checkpoint is None else f" Saved to {self.checkpoint}."
            error.add_note(f"After {self.done} starts: {self._describe()}.{saved}")
            raise
        solutions = self.solutions
        assert solutions is not None
        return solutions

    def _solve_rest(self, stack: contextlib.ExitStack) -> None:
        check_interrupt = stack.enter_context(_interrupt.deferred())
        chunks: Any = self.batch.chunks(self.done)
        stack.callback(chunks.close)
        if self.autosave:
            stack.callback(self.autosave.now)
        display = None
        if self.progress and jax.process_index() == 0 and self.done < self.batch.count:
            display = _progress.Display(self.batch.count, self.done)
            stack.callback(display.close)
        for chunk in chunks if self.done < self.batch.count else ():
            self._add(chunk)
            if display:
                display.update(self._describe(), self.done)
            if self.autosave:
                self.autosave.if_due()
            check_interrupt()

    def _add(self, part: Solution) -> None:
        self.parts.append(part)
        self.done += len(part.value)
        self.converged += int(part.success.sum())
        self.lowest = np.fmin.reduce(part.value[part._feasible], initial=self.lowest)

    def _describe(self) -> str:
        return f"best {self.lowest:.9g}, {self.converged} converged"

    def _resume(self, saved: _checkpoint.Saved) -> None:
        if not saved.state:
            return
        batch, budget = self.batch, self.batch.inputs.max_evals
        first = jax.tree.map(lambda leaf: leaf[:1], batch.starts)
        shapes = jax.eval_shape(partial(_batch.solve_lanes, batch.task), batch.inputs, first)
        lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes)
        solutions = saved.restore(lane, batched=True)
        if saved.max_evals != budget:  # go back to the first start that the change affects
            affected = (solutions.status == Status.MAX_EVALS) | (
                solutions.num_evals > (budget or np.inf)
            )
            if affected.any():
                count = np.argmax(affected) // batch.chunk_size * batch.chunk_size
                solutions = jax.tree.map(lambda leaf: leaf[:count], solutions)
        if len(solutions.value):
            self._add(solutions)
