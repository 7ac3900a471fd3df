"""What `PhysicsInformed` remembers of each loss."""

import math
from typing import Any, NamedTuple

from .. import saved
from ..estimate import Estimate

# The rate of a loss's estimate, at each step. It falls to slowing / step, as weights that follow
# every swing keep a late run from settling.
LOSS_RATE, LOSS_SLOWING = 0.1, 10
LOSS_SPREAD = 10.0  # under Adam a loss swings widely, and its peaks are part of its size
# So that no weight runs away: shares of a task's own peaks, and of the longest distance of any.
LEAST_SENSITIVITY, LEAST_LOSS, LEAST_DISTANCE = 0.01, 1e-12, 0.001
FIRST_REVIEW = 100


def is_review(steps: int) -> bool:
    """After 100 steps, and whenever their number has doubled, each loss's progress is judged."""
    return steps % FIRST_REVIEW == 0 and (steps // FIRST_REVIEW).bit_count() == 1


class Task(NamedTuple):
    losses: Estimate = Estimate()
    """Without their sign."""
    sensitivities: Estimate = Estimate()
    """The gradient's norm over the root of the loss."""
    coefficient: float = 1.0
    """Of its unit gradient in the update."""
    least_distance: float = LEAST_DISTANCE
    has_head: bool = False
    """Whether it alone reaches some parameter, as an equation does a learnt coefficient."""
    reviewed_loss: float = 0.0
    """Its loss at the last review, or 0."""
    is_new: bool = True
    """Whether `losses` has only that of the measurement that found this task."""

    @property
    def loss(self) -> float:
        return max(self.losses.value, LEAST_LOSS * self.losses.peak)

    @property
    def norm(self) -> float:
        """The estimate of its gradient's norm."""
        least = LEAST_SENSITIVITY * self.sensitivities.peak
        return max(self.sensitivities.value, least) * math.sqrt(self.loss)

    @property
    def curvature(self) -> float:
        return self.sensitivities.peak**2

    @property
    def distance(self) -> float:
        """About how far the parameters are from its minimum."""
        return self.norm / self.curvature

    @property
    def left(self) -> float:
        """Its loss, as a share of the peak."""
        return self.loss / self.losses.peak

    def divisor(self, longest_distance: float) -> float:
        """Its norm or, if it is far ahead of another loss, what that would be further back."""
        return max(self.distance, self.least_distance * longest_distance) * self.curvature

    def after_step(self, loss: float, step: int) -> "Task":
        # The step that found it has the same loss again, and an outlier must not count twice.
        rate = min(LOSS_RATE, LOSS_SLOWING / (step + 1))
        losses = self.losses if self.is_new else self.losses.after(loss, rate, LOSS_SPREAD)
        return Task(losses, *self[1:5], self.loss if is_review(step) else self.reviewed_loss, False)

    @classmethod
    def read(cls, row: Any) -> "Task":
        losses, sensitivities, coefficient, least_distance, has_head, reviewed_loss, is_new = row
        task = cls(
            Estimate.read(losses),
            Estimate.read(sensitivities),
            saved.positive(coefficient),
            saved.positive(least_distance),
            bool(has_head),
            saved.not_negative(reviewed_loss),
            bool(is_new),
        )
        saved.positive(task.norm)
        return task
