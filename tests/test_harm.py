"""A slice of benchmarks/harm: eventful runs against the plain sum."""

import pytest

from benchmarks.harm.scenarios import draw
from benchmarks.harm.training import Job, error, train

# With the rate that suits the sum. The first three diverged while raises under SGD had no margin.
SLICE = {48: 0.017, 191: 0.0051, 157: 0.12} | {n: draw(n).rates()[1] for n in range(2000, 2005)}


@pytest.mark.parametrize(("number", "rate"), SLICE.items())
def test_it_is_never_much_worse_than_the_sum(number, rate):
    plain, ours = (train(Job(number, balanced, rate, 0)) for balanced in (False, True))
    assert error(ours) < (2 if ours["warned"] else 1.2) * error(plain)
