"""What a run remembers besides each parameter's momentum, and its stored form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..samples.plan import Plan, Route
from .diagnosis import Course
from .trust import FIRST_RADIUS, Trust

KEY = "residual_mgda"
VERSION = 1


class ResidualProgress(NamedTuple):
    steps: int
    highest_rate: float
    trust: Trust
    plan: Plan | None
    courses: dict[str, Course]
    tasks: tuple[str, ...]
    """All that `combine` has been given."""

    @classmethod
    def start(cls) -> "ResidualProgress":
        return cls(0, 0.0, Trust(FIRST_RADIUS, {}, {}), None, {}, ())

    def stored(self) -> dict[str, Any]:
        """Of plain values, which `torch.load(weights_only=True)` accepts."""
        routes: Any = self.plan and list(map(tuple, self.plan.routes))
        return self._asdict() | {
            "version": VERSION,
            "trust": tuple(self.trust),
            "plan": self.plan and tuple(self.plan._replace(routes=routes)),
            "courses": {task: tuple(course) for task, course in self.courses.items()},
        }

    @classmethod
    def read(cls, state: Mapping[Any, Any]) -> "ResidualProgress":
        """From an optimizer's whole `state`."""
        if KEY not in state:
            raise ValueError(
                "This is not the state of a ResidualMGDA. To go on from another optimizer, load "
                "only the model's state: ResidualMGDA needs no warm-up."
            )
        stored = state[KEY]
        if stored["version"] > VERSION:
            raise ValueError("This checkpoint comes from a newer torch_mgda. Upgrade to load it.")
        plan = stored["plan"]
        return cls(
            stored["steps"],
            stored["highest_rate"],
            Trust(*stored["trust"]),
            plan and Plan(plan[0], [Route(*route) for route in plan[1]], *plan[2:]),
            {task: Course(*course) for task, course in stored["courses"].items()},
            tuple(stored["tasks"]),
        )
