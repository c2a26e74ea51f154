"""What has changed never gives the old answer, and what is gone is freed."""

import dataclasses
import functools
import gc
import sys
import types
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse

import jaxflopt as jf
from jaxflopt._solve import cache, reach, setup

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
    y = np.resize(TARGETS, reach._MOST_BYTES // 8 + 2)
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
    "too long to compare": long_case,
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


class Counted:
    """An object that counts how often it is traced."""

    def __init__(self, function):
        self.function, self.traces = function, 0

    def __call__(self, *args):
        self.traces += 1
        return self.function(*args)


class Built:
    def __init__(self):
        self.y = TARGETS


class Operator:
    def __rsub__(self, c):
        return c - TARGETS


class Decorator:
    def __init__(self, function):
        functools.update_wrapper(self, function)
        self.y = TARGETS.copy()

    def __call__(self, c):
        return self.__wrapped__(c) - self.y


class WithProperty(NamedTuple):
    zero: float

    @property
    def y(self):
        return TARGETS


def importing(c):
    import sys as system

    return c - system.modules[__name__].TARGETS


def through_a_rule(c):
    @jax.custom_jvp
    def miss(c):
        return c - TARGETS

    miss.defjvp(lambda primals, tangents: (miss(*primals), tangents[0] * jnp.ones(2)))
    return miss(c)


WAYS = {
    "__init__": (lambda c: c - Built().y,),
    "operator": (lambda c, other=Operator(): c - other,),  # noqa: B008
    "getattr": (lambda c: c - getattr(sys.modules[__name__], "TARGETS"),),  # noqa: B009
    "globals": (lambda c: c - globals()["TARGETS"],),
    "eval": (lambda c: c - eval("TARGETS"),),
    "__globals__": (lambda c: c - of_array.__globals__["TARGETS"],),
    "import": (importing,),
    "property": (of_attribute, WithProperty(0.0)),
    "comprehension": (lambda c: [c - TARGETS[i] for i in range(2)],),
    "vmap": (lambda c, f=jax.vmap(of_global): f(c[None]),),  # noqa: B008
    "custom_jvp": (through_a_rule,),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_global_is_seen_however_it_is_reached(way, monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, types.SimpleNamespace(TARGETS=TARGETS))
    assert centre(*WAYS[way]) == 2
    monkeypatch.setitem(globals(), "TARGETS", 10 * TARGETS)
    sys.modules[__name__].TARGETS = TARGETS
    assert centre(*WAYS[way]) == 20


def test_a_decorator_that_is_a_class():
    errors = Decorator(lambda c: c)
    assert centre(errors) == 2
    rebound(errors)
    errors.y = np.array(errors.y)
    assert centre(errors) == 20


def test_a_file_that_changed(tmp_path):
    name = str(tmp_path / "targets.txt")

    def errors(c):
        return c - np.loadtxt(name)

    for scale in (1, 10):
        np.savetxt(name, scale * TARGETS)
        assert centre(errors) == 2 * scale


def test_a_rule_that_changed_while_its_values_did_not():
    model = Model(1.0)

    @jax.custom_jvp
    def miss(c):
        return c - TARGETS

    miss.defjvp(lambda primals, tangents: (miss(*primals), model.y * tangents[0] * jnp.ones(2)))
    assert centre(miss) == 2
    model.y = -1.0
    assert not jf.minimax(miss, 0.0, absolute=True).success


def test_objects_that_many_paths_lead_to_are_visited_once():
    section = [TARGETS]
    for _ in range(100):
        section = [section, section]
    assert len(reach.contents([section])) == 202


class Record(NamedTuple):
    y: np.ndarray


def test_a_plain_function_is_not_traced_again():
    traces, settings = [], {"gain": [1.0], "wave": jnp.cos}

    def errors(c, record, mode):
        traces.append(mode)
        return settings["gain"][0] * settings["wave"](0.0) * of_array(c, record.y) + 0 * TARGETS

    for _ in range(3):
        assert centre(errors, Record(TARGETS), "plain") == 2
    assert traces == ["plain"]


@pytest.mark.parametrize("form", [jax.nn.relu, through_a_rule, jax.jit(jnp.abs)])
def test_what_is_traced_again_is_not_compiled_again(form):
    errors, compiled = Counted(lambda c: c - TARGETS + 0 * form(c)), []
    spec = jf.Spec(
        Counted(lambda c, w: c - w + 0 * form(c)), (1, 3), upper=Counted(jnp.zeros_like), lower=0
    )

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for first in (True, False):
            compiled.clear()
            assert centre(errors) == 2 and jf.design(spec, 0.0).x == pytest.approx(2)
            assert bool(compiled) == first
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert errors.traces == 2


def test_a_design_sees_a_change_of_its_limit():
    model = Model(1.0)
    spec = jf.Spec(lambda c, w: c, (0, 1), upper=lambda w: model.y * w, lower=lambda w: model.y * w)
    assert jf.design(spec, 0.0).x == pytest.approx(0.5)
    model.y = 10.0
    assert jf.design(spec, 0.0).x == pytest.approx(5)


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
