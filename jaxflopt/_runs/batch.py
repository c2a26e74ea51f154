"""Solving from many starts, in chunks of bounded memory, on every core, device and host."""

import dataclasses
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxflopt._problem.function import widest
from jaxflopt._solve.call import Call, Inputs, Task
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.solver import Solver

_MOST_LANES = {"cpu": 128}  # few, so that the cores share the work evenly
_MOST_ACCELERATOR_LANES = 8192
_CHUNK_ELEMENTS = 2**21  # of a lane's largest array, over the lanes of one device


def solve_lanes(task: Task, inputs: Inputs, starts: Any) -> Solution:
    """The solutions from ``starts``, which stand in for ``inputs.x0``."""

    def lane(x0: Any) -> Solution:
        solver = Solver(Call(task, inputs._replace(x0=x0)))
        return dataclasses.replace(solver.solution(solver.run()), _memory=None)

    return jax.vmap(lane)(starts)


_solve_here = jax.jit(solve_lanes, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1))
def _solve_sharded(task: Task, mesh: Mesh, inputs: Inputs, starts: Any) -> Solution:
    whole, split = PartitionSpec(), PartitionSpec("starts")
    on_each = jax.shard_map(
        partial(solve_lanes, task),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    return on_each(inputs, starts)


@partial(jax.jit, static_argnums=0)
def _footprint(task: Task, inputs: Inputs) -> Any:
    """The elements in the largest array of one solve."""
    problem = Solver(Call(task, inputs)).problem
    work = max(widest(function.jaxpr) for function in problem.functions)
    if problem.is_large:
        return float(max(work, 40 * problem.size))
    return float(max(work * problem.size, problem.entries, problem.size**2))


class Batch:
    """The starts of a call, as chunks of one size, so that one compilation serves them all."""

    def __init__(self, call: Call, starts: Any, pieces: int | None = None) -> None:
        """There are about ``pieces`` chunks or more; by default, one for each thread."""
        self.task, self.inputs = call.task._replace(progress=False), call.inputs
        self.starts = jax.tree.map(np.asarray, starts)
        self.count = len(jax.tree.leaves(starts)[0])
        self.mesh = Mesh(jax.devices(), ("starts",)) if jax.device_count() > 1 else None
        self.threads = _cores() if self.mesh is None and jax.default_backend() == "cpu" else 1

        fitting = _CHUNK_ELEMENTS // int(_footprint(self.task, self.inputs))
        most = _MOST_LANES.get(jax.default_backend(), _MOST_ACCELERATOR_LANES)
        share = -(-self.count // (jax.device_count() * (pieces or self.threads)))
        self.chunk_size = jax.device_count() * max(1, min(most, fitting, share))

    def chunks(self, done: int = 0) -> Iterator[Solution]:
        """The solutions after the first ``done``, in order, a chunk at a time, as NumPy arrays."""
        firsts = iter(range(done, self.count, self.chunk_size))
        if self.threads == 1:
            yield from map(self._solve, firsts)
            return
        # A compiled solve holds one core and releases Python's lock, so threads are enough.
        _solve_here.lower(self.task, self.inputs, self._chunk(0)).compile()
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def solve(first: int) -> Solution:
            with jax.enable_x64(x64):  # which the caller may have set for its own thread only
                return self._solve(first)

        pool = ThreadPoolExecutor(self.threads)
        try:
            pending: deque[Future[Solution]] = deque()
            for first in firsts:
                pending.append(pool.submit(solve, first))
                if len(pending) > 4 * self.threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            pool.shutdown(cancel_futures=True)

    def _chunk(self, first: int) -> Any:
        """The last chunk is filled up with copies of the last start."""
        places = np.minimum(np.arange(first, first + self.chunk_size), self.count - 1)
        return jax.tree.map(lambda leaf: leaf[places], self.starts)

    def _solve(self, first: int) -> Solution:
        chunk = self._chunk(first)
        if self.mesh is None:
            solutions = _solve_here(self.task, self.inputs, chunk)
        else:
            inputs, chunk = self._spread(self.inputs), self._spread(chunk, "starts")
            solutions = _solve_sharded(self.task, self.mesh, inputs, chunk)
            if jax.process_count() > 1:
                solutions = multihost_utils.process_allgather(solutions, tiled=True)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self.count - first], solutions)

    def _spread(self, tree: Any, *axes: str) -> Any:
        """Every host holds all the data, and gives each of its devices its part."""
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def spread(leaf: Any) -> Any:
            if isinstance(leaf, int | float | complex) or jax.process_count() == 1:
                return jax.device_put(leaf, sharding) if np.ndim(leaf) else leaf
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

        return jax.tree.map(spread, tree)


def join(parts: list[Solution]) -> Solution:
    """Chunks of solutions as one batch."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
