"""Sets of small numbers, held as the bits of an integer. A union is then one fast `|`."""

import functools
import operator
from collections.abc import Iterable, Iterator

Mask = int


def members(mask: Mask) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(numbers: Iterable[int]) -> Mask:
    return union(1 << number for number in numbers)


def union(masks: Iterable[Mask]) -> Mask:
    return functools.reduce(operator.or_, masks, 0)


def overlap(masks: Iterable[Mask]) -> Mask:
    """The members of at least two masks."""
    once = twice = 0
    for mask in masks:
        twice |= once & mask
        once |= mask
    return twice
