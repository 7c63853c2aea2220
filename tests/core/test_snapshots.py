"""A changed object never gets an old answer."""

import dataclasses
import functools
import types

import jax
import numpy as np
import pytest
from support import Compilations, approx

import jaxis as jx
from jaxis.core.snapshots import snapshot

UNIT = jx.Uniform(0, 1)
LEVEL = 1.0
settings = types.ModuleType("settings")


@dataclasses.dataclass
class Model:
    level: float

    def f(self, x):
        return self.level


class Slotted:
    __slots__ = ("level",)

    def __call__(self, x):
        return self.level


def test_changed_attribute_gives_the_new_answer(key):
    model = Model(1.0)
    problems = jx.Expectation(model.f, UNIT), jx.Expectation(lambda x, model: model.level, UNIT, args=(model,))
    for model.level in (1.0, 2.0, 1.0):
        assert [jx.estimate(key, problem, n=100).value for problem in problems] == [approx(model.level)] * 2


def test_every_place_that_state_can_hide(monkeypatch):
    array, table, slotted, model, level = np.ones(3), {"deep": [Model(1.0)]}, Slotted(), Model(1.0), 1.0

    def helper():
        return LEVEL

    def rebind():
        nonlocal level
        level = 2.0

    class Shared:
        level = 1.0

    cases = [
        (lambda x: array[0], lambda: array.fill(2)),
        (lambda x: table["deep"][0].level, lambda: setattr(table["deep"][0], "level", 2.0)),
        (slotted, lambda: setattr(slotted, "level", 2.0)),
        (functools.partial(Model.f, model), lambda: setattr(model, "level", 2.0)),
        (jax.vmap(model.f), lambda: setattr(model, "level", 3.0)),
        (lambda x: helper(), lambda: monkeypatch.setitem(globals(), "LEVEL", 2.0)),
        (lambda x: settings.level, lambda: setattr(settings, "level", 2.0)),
        (lambda x: level, rebind),
        (Shared(), lambda: setattr(Shared, "level", 2.0)),
    ]
    for place, (function, change) in enumerate(cases):
        before = snapshot(function)
        assert snapshot(function) == before, place
        change()
        assert snapshot(function) != before, place


def test_function_that_counts_its_calls_compiles_once(key):
    calls = []

    def f(x, shift):
        calls.append(1)
        return x + shift[0]

    jx.estimate(key, jx.Expectation(f, UNIT, args=(np.ones(2),)), n=100)
    with Compilations() as compilations:
        result = jx.estimate(key, jx.Expectation(f, UNIT, args=(np.full(2, 7.0),)), n=100)
    assert compilations.count == 0 and len(calls) == 1 and 7 < result.value < 8


@pytest.mark.parametrize(
    "value", [10**10, 2**70, np.array([1, -(2**40)]), 1e50, [1e-60], np.ma.masked_equal([1, 2], 1)]
)
def test_args_that_would_not_arrive_as_given_are_refused(value):
    with pytest.raises(ValueError, match="args holds"):
        jx.Expectation(lambda x, value: x, UNIT, args=(value,))
