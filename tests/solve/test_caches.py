"""What has changed never gives the old answer, and what is gone is freed."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from common import Counted

import jaxflopt as jf
from jaxflopt._solve import cache, setup, watch

TARGETS = np.array([1.0, 3.0])


def centre(errors, *args, **keywords):
    solution = jf.minimax(errors, 0.0, args, absolute=True, **keywords)
    assert solution.success
    return pytest.approx(float(solution.x))


@dataclasses.dataclass
class Model:
    y: object

    def errors(self, c):
        return c - jnp.asarray(self.y)

    __call__ = errors


class Slotted:
    __slots__ = ("y",)

    def __init__(self, y):
        self.y = y


def of_array(c, y):
    return c - jnp.asarray(y)


def of_attribute(c, holder):
    return c - jnp.asarray(holder.y)


def of_global(c):
    return c - TARGETS


def in_place(y):
    y *= 10


def rebound(holder):
    holder.y = [10 * value for value in holder.y]


def sparse_case():
    y = scipy.sparse.csr_array(TARGETS[None])
    return (lambda c, y: c - y.toarray()[0], y), lambda: in_place(y.data)


def class_case():
    class Shared:
        y = (1.0, 3.0)

        def errors(self, c):
            return self.helper(c)

        def helper(self, c):
            return c - jnp.asarray(self.y)

    return (Shared().errors,), lambda: rebound(Shared)


def long_case():
    y = np.resize(TARGETS, watch._MOST_BYTES // 8 + 2)
    return (lambda c: c - y[:2],), lambda: in_place(y)


def case(holder, call, change):
    return lambda: (call(held := holder(TARGETS.copy())), lambda: change(held))


CASES = {
    "series": case(pandas.Series, lambda y: (of_array, y), in_place),
    "frame": case(lambda y: pandas.DataFrame({"y": y}), lambda y: (of_attribute, y), in_place),
    "dataclass": case(Model, lambda model: (of_attribute, model), rebound),
    "its array": case(Model, lambda model: (of_attribute, model), lambda m: in_place(m.y)),
    "bound method": case(Model, lambda model: (model.errors,), rebound),
    "callable": case(Model, lambda model: (model,), rebound),
    "slots": case(Slotted, lambda holder: (of_attribute, holder), rebound),
    "namespace": case(lambda y: types.SimpleNamespace(y=y), lambda n: (of_attribute, n), rebound),
    "partial": case(np.array, lambda y: (functools.partial(of_array, y=y),), in_place),
    "closure": case(Model, lambda model: (lambda c: model.errors(c),), rebound),
    "pytree": case(Model, lambda model: (jax.tree_util.Partial(model.errors),), rebound),
    "sparse": sparse_case,
    "class attribute": class_case,
    "too long to watch": long_case,
}


@pytest.mark.parametrize("name", CASES)
def test_an_object_that_changed_gives_the_new_answer(name):
    call, change = CASES[name]()
    assert centre(*call) == 2
    change()
    assert centre(*call) == 20


def test_a_global_that_changed_gives_the_new_answer(monkeypatch):
    assert centre(of_global) == 2
    monkeypatch.setitem(globals(), "TARGETS", 10 * TARGETS)
    assert centre(of_global) == 20


def test_a_design_sees_a_change():
    model = Model(1.0)
    spec = jf.Spec(lambda c, w: c - model.y * w, (0, 1), upper=0, lower=0)
    assert jf.design(spec, 0.0).x == pytest.approx(0.5)
    model.y = 10.0
    assert jf.design(spec, 0.0).x == pytest.approx(5)


@pytest.mark.slow
def test_data_that_keep_changing_are_compiled_for_once_more(monkeypatch):
    model, programs, solver = Model(TARGETS.copy()), [], setup.executor.compiled
    flatten = setup.Traced.flatten

    def counting(*args):
        programs.extend([] if setup.executor.is_stepped() else [solver])
        return flatten(*args)

    monkeypatch.setattr(setup.Traced, "flatten", counting)
    for scale in (1, 10, 100, 1000):
        assert centre(model.errors, method=jf.Flopt2(), jit=True) == 2 + np.log10(scale)
        model.y += 1
    assert len(programs) == 2


def test_what_has_not_changed_is_not_traced_again():
    calls, y = [], pandas.Series(TARGETS)

    def errors(c, y, mode):
        calls.append(None)
        return c - jnp.asarray(y)

    counted = Counted(errors)
    for _ in range(3):
        assert centre(counted, y, "plain") == 2
        calls.clear()
    assert counted.traces == 1


@pytest.mark.slow
@pytest.mark.parametrize("bound", [False, True])
def test_all_that_was_compiled_is_freed_with_the_function(bound):
    model = Model(TARGETS.copy())
    errors = model.errors if bound else lambda c, y=model.y: c - y
    assert centre(errors) == 2 == centre(errors, method=jf.Flopt2(), jit=True)
    entry = max(cache._entries.values(), key=lambda entry: entry.last_used)
    (kept,) = entry.items.values()
    held = [
        model if bound else errors,
        kept.traced.functions[0].jaxpr,
        *kept.work.programs.values(),
    ]
    references = [*map(weakref.ref, held)]
    del model, errors, entry, kept, held
    gc.collect()
    assert [reference() for reference in references] == [None] * 4
