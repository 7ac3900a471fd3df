"""The guarantees of `Estimate` and of `Absences`, as properties."""

import functools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mgda.rules import Measurement, TakenStep
from torch_mgda.rules.absences import Absences
from torch_mgda.rules.estimate import Estimate

SIZES = st.floats(-30, 30).map(math.exp)
SPREADS = st.sampled_from([1.0, 2.0, 10.0])
RATES = st.floats(0.02, 1)


def estimate_of(samples, rate, spread=1.0):
    return functools.reduce(lambda known, x: known.after(x, rate, spread), samples, Estimate())


@given(st.lists(SIZES, min_size=2, max_size=12), SIZES, st.integers(0, 12), RATES, SPREADS)
def test_no_one_sample_takes_it_far_from_the_others(others, outlier, place, rate, spread):
    found = estimate_of([*others[:place], outlier, *others[place:]], rate, spread)
    assert 0.999 * min(others) / spread <= found.value <= found.peak <= 1.001 * max(others) * spread


@given(SIZES, SIZES, st.integers(1, 9), RATES, SPREADS)
def test_it_follows_a_lasting_change(old, new, before, rate, spread):
    needed = 3 + math.ceil(abs(math.log(new / old)) / rate)
    assert new / 2 <= estimate_of([old] * before + [new] * needed, rate, spread).value <= 2 * new


@given(st.lists(SIZES, max_size=8), st.sampled_from([0.0, -1.0, math.inf, math.nan]), RATES)
def test_a_sample_that_is_not_positive_and_finite_is_no_information(samples, unfit, rate):
    assert estimate_of([*samples, unfit], rate) == estimate_of(samples, rate)


def has_left(presence):
    """Whether "b" has, after steps that have it or lack it."""
    absences = Absences()
    for is_there in presence:
        means = {"a": 1.0, "b": float(is_there)}
        absences = absences.after(TakenStep(0, means, means, {"a": 1, "b": 1}, None, 1, 0.0))
    one = torch.ones(1, dtype=torch.float64)
    return absences.left(Measurement(("a",), one.diag(), one, one, (), 0.0)) == {"b"}


@given(st.integers(0, 200))
def test_a_task_is_forgotten_once_it_is_away_for_far_longer_than_ever(gap):
    earlier, limit = [1] + [0] * gap + [1], max(100, 3 * gap)
    assert not has_left(earlier + [0] * (limit - 1))
    assert has_left(earlier + [0] * limit)


@pytest.mark.parametrize("period", [2, 90, 400])
def test_a_task_that_keeps_coming_back_is_kept(period):
    assert not has_left([step % period == 0 for step in range(3 * period)])
