"""What a user may ask of any rule. Each goal is one file; `base.py` has their interface."""

from .base import Goal
from .fixed import Fixed
from .limits import Limits
from .primary import Primary
from .priority import Priority
from .validation import Validation

GOALS: tuple[type[Goal], ...] = (Priority, Fixed, Primary, Validation, Limits)
"""In the order in which they adjust the rule's weights."""
