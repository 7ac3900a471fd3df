"""The arguments of one call of `combine`, read once."""

import dataclasses
import functools

from torch import Tensor

from ..distributed import Ranks
from ..graph.parameters import Parameters
from ..graph.tasks import Tasks
from ..graph.walk import Graph
from ..passes.call import Call
from ..support import internals
from . import refusals
from .options import Mode
from .run import Run


@dataclasses.dataclass
class Arguments:
    run: Run
    params: list[Tensor]
    ranks: Ranks
    tasks: Tasks
    mode: Mode
    accumulate: bool = False

    @functools.cached_property
    def call(self) -> Call:
        """With the graph walked and checked. Most held steps never ask for this."""
        return self.read_graph(self.mode.features)

    def read_graph(self, features: tuple[Tensor, ...]) -> Call:
        run = self.run
        refusals.check_features_are_computed(features)
        tasks = self.tasks.with_one_gradient_for(run.goals.merged)
        call = Call(
            Parameters(self.params, run.options.shared_params),
            self.ranks,
            run.overlapping,
            run.goals.excluded,
            tasks,
            Graph(tasks.vector, features),
            range(run.hooks_registered, internals.hooks_registered()),
        )
        refusals.check_call(call, run.options)
        run.advice.on_call(call)
        return call
