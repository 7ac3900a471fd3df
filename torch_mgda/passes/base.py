"""The interface that a step asks of each way of running the passes."""

import abc
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torch import Tensor
from torch.autograd.graph import Node

from .. import kernels
from ..graph.masks import Mask
from ..graph.parameters import Positions, Sharing
from ..kernels import Column
from .backward import Backward
from .buffers import JacobianBuffers
from .call import Call, Layout
from .gradients import Gradients
from .jacobian import Jacobian
from .weighting import ParameterWeights


class Comparison(NamedTuple):
    """This rank's part of the Gram matrix: the mean over the ranks is the whole."""

    gram: Tensor
    noise: float
    """How much of it may be rounding; see `kernels.noise`."""
    head_squares: Tensor | None = None
    """The squared norms on the parameters that are not shared, if the Jacobian lacks those."""


class Passes:
    """A plan for one batch. It keeps no results: each stage returns its own."""

    runs_once = False
    """Whether no node is run twice, so that the graph needs no protection."""
    tasks_per_pass = 0
    """In a vectorised pass; 0 if the passes are not vectorised."""
    needs_lineup = True
    """Whether the ranks must first agree on which passes they will run."""

    def __init__(self, call: Call) -> None:
        self.call = call

    def inputs(self) -> list[Tensor]:
        """The tensors that may end up with a gradient."""
        return self.call.with_idle_parameters(self.call.graph.tensors(self.call.graph.reached))

    def nodes(self) -> list[Node]:
        """The nodes of the graph that the passes may run."""
        return self.call.graph.nodes

    def left_unfreed(self) -> list[Node]:
        """The nodes that the last pass may not go through, and so does not free."""
        return self.call.graph.loss_nodes


class Wishes(NamedTuple):
    """What the step asks of its passes. Each way of measuring reads what concerns it."""

    tasks_per_pass: int = 0
    buckets: int = 0
    """The size of a sketch; 0 for the default."""
    buffers: JacobianBuffers | None = None
    stored: frozenset[int] = frozenset()
    """The parameters that this step's earlier micro-batches have reached."""
    only_stores: bool = False
    """Whether more micro-batches follow, so that this one only adds to the Jacobian."""


class MeasuringPasses(Passes, abc.ABC):
    """A way of measuring. List it in `ways.py`."""

    keeps_gradients = False
    """Whether each task's gradient is kept, for a later micro-batch to add to."""
    is_approximate = False
    has_angles = True
    """False if its Gram matrix is only a diagonal. Users cannot ask for such a way by name."""
    sees_every_nan = True
    """False if a NaN may first appear after the tasks have been compared."""

    def __init__(self, call: Call, wishes: Wishes = Wishes()) -> None:  # noqa: B008
        super().__init__(call)
        self.wishes = wishes

    @property
    def reached_by_several(self) -> Mask:
        return self.call.graph.reached_by_several

    def reachable(self) -> frozenset[int]:
        """The positions of the parameters that this call can give a gradient to."""
        positions = self.call.params.positions
        return self.wishes.stored.union(
            positions[id(x)] for x in self.inputs() if id(x) in positions
        )

    @abc.abstractmethod
    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        """Adds each task's gradient, or something that stands for it, to `jacobian`."""

    @abc.abstractmethod
    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        """The inner products of the tasks' gradients."""

    @abc.abstractmethod
    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        """The weighted sums of the tasks' gradients."""

    def can_trust(self, sharing: Sharing, gram: Tensor) -> bool:
        """Whether the Gram matrix says how the tasks agree on the shared parameters."""
        return True

    def second_try(self) -> tuple[Call, Gradients]:
        """If not: the call to measure in another way, and what to add to its gradients."""
        return self.call, Gradients()

    def unseen(self, jacobian: Jacobian) -> Collection[int]:
        """The shared parameters whose gradient `apply` may leave to the user's backward pass."""
        return ()

    def with_columns(self, backward: Backward, jacobian: Jacobian, wanted: Positions) -> Jacobian:
        """The Jacobian, with the true gradients of these parameters."""
        return jacobian


def compare_columns(
    layout: Layout, columns: Sequence[Column], like: Sequence[Tensor], tasks: int
) -> Comparison:
    """For gradients whose mean over the ranks is that of the whole batch."""
    part, factor = layout.ranks.share_out(columns, like, tasks)
    noise = kernels.noise(part)
    if not layout.ranks.alone:  # the sum over ranks hides the gradients' own precision
        noise = max(noise, kernels.noise([column for column in columns if column]))
    return Comparison(kernels.gram(part, tasks) * factor, noise)
