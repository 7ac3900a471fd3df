"""Draws a run's description from its number."""

import random
from typing import NamedTuple

STEPS, BATCH = 300, 32

KINDS = ("regression", "regression", "classes", "policy", "sum-reduced", "likelihood")
EXTRAS = (None, None, None, "adversarial", "weight decay", "activity", "drift")
EVENTS = ("shift", "reset", "outlier", "rare regime", "ramp", "anneal", "late", "leaves", "gaps")
OPTIMIZERS = ("Adam", "Adam", "clipped Adam", "SGD", "SGD", "clipped SGD")
LOOPS = ("plain", "plain", "plain", "accumulated", "accumulated, undivided", "scaler")
ABSENCES = ("left out", "zero", "NaN")


class Event(NamedTuple):
    kind: str
    task: int
    step: int


class Scenario(NamedTuple):
    kinds: tuple[str, ...]
    """Of the tasks. Each has a head, and its error counts."""
    factors: tuple[float, ...]
    """On their losses."""
    extra: str | None
    """A further term without a head, at a customary coefficient."""
    events: tuple[Event, ...]
    absence: str
    """How a batch without a task is passed."""
    trained_start: bool
    """Whether the model has been trained on the first task before."""
    optimizer: str
    loop: str
    deep: bool

    @property
    def in_scale(self) -> bool:
        has_factor = any(event.kind == "anneal" for event in self.events)
        return max(self.factors) / min(self.factors) < 10 and not has_factor

    def rates(self) -> list[float]:
        """Those that the plain sum chooses from."""
        if "Adam" in self.optimizer:
            return [0.003, 0.01, 0.03]
        sizes = [f * (BATCH if k == "sum-reduced" else 1) for k, f in zip(self.kinds, self.factors)]
        size = max(sizes) * (4 if "undivided" in self.loop else 1)
        size = min(size, 1.0) if "clipped" in self.optimizer else size
        return [float(f"{rate / size:.2g}") for rate in (0.003, 0.01, 0.03, 0.1)]


def draw(number: int) -> Scenario:
    rng = random.Random(number)
    kinds = tuple(rng.choices(KINDS, k=rng.choice((2, 2, 3))))
    factors = [round(2 ** rng.uniform(-1, 1), 2) for _ in kinds]
    if rng.random() < 0.35:  # one loss is in other units
        factors[rng.randrange(len(kinds))] *= 10.0 ** rng.choice((-3, -2, -1, 1, 2, 3))
    events = []
    for kind in rng.sample(EVENTS, rng.choice((0, 1, 1, 2))):
        early = kind == "outlier" and rng.random() < 0.4
        step = rng.randrange(4) if early else rng.randrange(40, 2 * STEPS // 3)
        # The first task is always there.
        task = rng.randrange(kind in ("late", "leaves", "gaps"), len(kinds))
        events.append(Event(kind, task, step))
    return Scenario(
        kinds,
        tuple(factors),
        rng.choice(EXTRAS),
        tuple(events),
        rng.choice(ABSENCES),
        rng.random() < 0.25,
        rng.choice(OPTIMIZERS),
        rng.choice(LOOPS),
        rng.random() < 0.5,
    )
