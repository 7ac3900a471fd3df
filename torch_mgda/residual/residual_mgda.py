"""The `torch.optim` protocol of `ResidualMGDA`."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ..distributed import Group, Ranks, check_group
from ..graph.squares import Squares, read_squares
from ..graph.tasks import Losses, Tasks, read_losses
from ..reporting.report import Report
from ..samples.fast import FastPath
from ..samples.layers import Layers
from ..samples.system import System
from ..support import internals
from . import checks, diagnosis
from .progress import KEY, ResidualProgress
from .scales import coefficient_sizes, first_size, scales_of
from .step import Settings, Update, find_step

GROUPS = 600
RETRY_EVERY = 16  # steps after which the fast path is tried again, where it has failed


class ResidualMGDA(torch.optim.Optimizer):
    """An optimizer for sums of squares, such as the losses of a physics-informed network.

    Every residual is a task of its own, and a step lowers them all at one relative rate, as far as
    a trust region allows. That is Désidéri's MGDA-II, and also the damped Gauss-Newton step. It
    takes the place of Adam and L-BFGS, for a few hundred steps. The losses' units and coefficients
    do not matter. The step does not come from `.grad`, which stays zero, so clipping has no effect.

    Args:
        params: parameters or groups of them, in float32 or float64. A group with a lower `lr` or a
            higher `damping` takes less of the step, and the others make up for it.
        lr: the share of the step that is taken. Let it fall linearly to a tenth over the run; the
            damping then grows by itself.
        damping: a factor on the default damping. Raise it for noisy data, or too few points.
        fixed: the names of priors and penalties. They keep your coefficients.
        process_group: several ranks are refused, unless this is None: each then trains alone.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> t, optimizer = torch.linspace(0, 1, 20)[:, None], ResidualMGDA(net.parameters())
        >>> def losses():  # u' = -u, from u(0) = 1
        ...     u = net(t.requires_grad_())
        ...     (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        ...     return {"equation": (slope + u).square().mean(), "start": (u[0] - 1) ** 2}
        >>> for _ in range(50):
        ...     optimizer.zero_grad()
        ...     optimizer.combine(losses()).backward()
        ...     optimizer.step()
        >>> torch.allclose(net(t), (-t).exp(), atol=1e-4)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        damping: float = 1.0,
        *,
        fixed: Iterable[str] = (),
        process_group: Group = "default",
    ) -> None:
        check_group(process_group)
        super().__init__(params, {"lr": lr, "damping": damping})
        self.fixed = (fixed,) if isinstance(fixed, str) else tuple(map(str, fixed))
        """The names of the losses that keep their coefficients."""
        self.process_group = process_group
        """As it was given."""
        self.state[KEY] = ResidualProgress.start().stored()  # type: ignore[index]
        self._reset()

    def _reset(self) -> None:
        self.report: Report | None = None
        """The last step's losses, their weights and gradients, its `damping` and `step_norm`."""
        self._system: System | None = None
        self._fast_path = FastPath()
        self._given: dict[str, None] = {}
        self._said: set[str] = set()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in any optimizer.

        Args:
            param_group: its `params`, and any `lr` and `damping` of its own.
        """
        options = self.defaults | param_group
        if not (0 <= options["lr"] < math.inf and 0 < options["damping"] < math.inf):
            raise ValueError(
                f"Need lr >= 0 and damping > 0, not {options['lr']}, {options['damping']}."
            )
        super().add_param_group(param_group)
        try:
            checks.check_parameters(self._trained())
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def combine(self, losses: Losses) -> Tensor:
        """The losses' sum. Its `backward()` adds their residuals to the next step.

        Args:
            losses: a dict of scalar losses, a sequence of them, or a 1-D tensor. Each must be a sum
                of squares, with any constant factors that are not negative. One that is a plain
                number, or is multiplied by zero, is left out of this step.
        """
        tasks = read_losses(losses)
        params = self._trained()
        if not (torch.is_grad_enabled() and params):
            return tasks.total()
        checks.check_alone(Ranks(self.process_group, params))
        checks.check_parameters(params)
        squares = read_squares(tasks)
        layers = Layers([square.residuals for square in squares.terms], params)
        plan = self._progress.plan
        if not plan or plan.key != layers.key:
            checks.check_graph(layers.nodes, params)
        # Another optimizer may train these. The points, which nobody does, would cost a pass.
        others = [x for x in layers.other_leaves if isinstance(x, nn.Parameter) or x.numel() == 1]
        collect = functools.partial(self._collect, tasks, squares, layers, params, others)
        return _Total.apply(collect, tasks.vector.detach().sum(), *params, *others)

    def _collect(
        self,
        tasks: Tasks,
        squares: Squares,
        layers: Layers,
        params: list[Tensor],
        others: list[Tensor],
        gradient: Tensor,
    ) -> list[Tensor | None]:
        """The backward pass of `combine`'s result."""
        if (scale := float(gradient)) < 0:
            raise ValueError("ResidualMGDA only lowers losses: combine's result was negated.")
        # Taken away meanwhile, so that a pass which fails leaves no half of itself behind.
        system = self._open_system()
        self._system = None
        if system is None:
            progress = self._progress
            if (progress.steps + 1) % diagnosis.WINDOW == 0:
                self._say(diagnosis.on_outputs(layers.found.values(), params))
            retry = progress.steps % RETRY_EVERY == 0 and progress.plan and progress.plan.has_failed
            system = System(params, GROUPS, progress.steps, None if retry else progress.plan)
        elif list(map(id, system.params)) != list(map(id, params)):
            raise RuntimeError("Freeze or add parameters between steps, not between micro-batches.")
        if scale:
            system.add(squares, layers, scale, self._fast_path)
        self._system = system
        self._given |= dict.fromkeys(tasks.names)
        plain: Sequence[Tensor | None] = [None] * len(others)
        if any(map(internals.backward_wants, others)):
            seeds = gradient.expand_as(tasks.vector)
            plain = torch.autograd.grad(tasks.vector, others, seeds, True, allow_unused=True)
        if not internals.backward_keeps_graph():
            layers.free()
        return [*map(torch.zeros_like, params), *plain]

    def _open_system(self) -> System | None:
        """`model.zero_grad()` discards it too."""
        system = self._system
        return system if system and any(p.grad is not None for p in system.params) else None

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Also discards the residuals that no step has used.

        Args:
            set_to_none: as in any optimizer.
        """
        super().zero_grad(set_to_none)
        self._system = None

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step for all residuals since `zero_grad`. Skips it if a loss is not finite.

        Args:
            closure: is called once, first. It must call `combine(losses).backward()`.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        checks.check_no_other_gradient(self._trained())
        system = self._open_system()
        progress = self._progress
        if system is None:
            return loss
        progress = progress._replace(tasks=tuple(dict.fromkeys([*progress.tasks, *self._given])))
        checks.check_fixed(self.fixed, progress.tasks)
        self._system = None
        rate = max(float(group["lr"]) for group in self.param_groups)
        if system.is_finite and not (system.groups.size and rate > 0):
            return loss
        progress = progress._replace(highest_rate=max(progress.highest_rate, rate))
        sizes = coefficient_sizes(system)
        if step := system.is_finite and self._find_step(system, progress, rate, sizes):
            self._apply(system, step, progress, rate)
            for param, size in sizes.items():
                self.state[param]["first_size"] = first_size(self.state, param, size)
        else:
            warnings.warn(diagnosis.on_skipping(system.losses), stacklevel=4)
        return loss

    def _find_step(
        self, system: System, progress: ResidualProgress, rate: float, sizes: dict[Tensor, float]
    ) -> Update | None:
        scales = scales_of(self.param_groups, self.state, sizes)
        settings = Settings(
            rate,
            progress.highest_rate,
            min(group["damping"] for group in self.param_groups),
            [scales[param] for param in system.params],
            {*self.fixed, *system.penalties},
        )
        buffers = [self.state.get(param, {}).get("momentum_buffer") for param in system.params]
        pieces = (torch.zeros_like(p) if x is None else x for p, x in zip(system.params, buffers))
        momentum = torch.cat([piece.flatten() for piece in pieces]).double()
        return find_step(system, momentum, progress.trust, settings)

    def _apply(self, system: System, step: Update, progress: ResidualProgress, rate: float) -> None:
        courses = diagnosis.followed(progress.courses, step.sizes)
        free = {task: own for task, own in system.slow.items() if task not in system.penalties}
        self._say(diagnosis.on_slow_path(free, system.params))
        self._say(diagnosis.on_penalties(system.penalties - set(self.fixed)))
        if step.weighing:
            self._say(
                diagnosis.on_progress(courses, step.sizes, step.weighing, progress.highest_rate)
            )

        for param, piece in zip(system.params, step.direction.split(system.jacobian.sizes)):
            buffer = self.state[param]["momentum_buffer"] = piece.view(param.shape).to(param.dtype)
            param.sub_(buffer, alpha=rate)
        self.state[KEY] = progress._replace(  # type: ignore[index]
            steps=progress.steps + 1, trust=step.trust, plan=system.plan, courses=courses
        ).stored()
        self.report = step.report

    def _say(self, notes: Iterable[diagnosis.Note]) -> None:
        for key, text in notes:
            if key not in self._said:
                self._said.add(key)
                warnings.warn(text, stacklevel=6)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in any optimizer. The run then goes on bit for bit.

        Args:
            state_dict: that of a `ResidualMGDA`, taken between two steps.
        """
        # This refuses another optimizer's state, or a newer release's.
        ResidualProgress.read(state_dict["state"])
        super().load_state_dict(state_dict)

    @property
    def _progress(self) -> ResidualProgress:
        return ResidualProgress.read(self.state) if KEY in self.state else ResidualProgress.start()

    def _trained(self) -> list[Tensor]:
        params = (param for group in self.param_groups for param in group["params"])
        return list(dict.fromkeys(param for param in params if param.requires_grad))

    def __getstate__(self) -> dict[str, Any]:
        group = "default" if self.process_group else None  # a group itself cannot be pickled
        return super().__getstate__() | {"fixed": self.fixed, "process_group": group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._reset()


class _Total(torch.autograd.Function):
    """Its inputs are the parameters, so the user's backward pass runs none of the losses' graph."""

    @staticmethod
    def forward(ctx: Any, collect: Callable[[Tensor], Any], total: Tensor, *_: Tensor) -> Tensor:
        ctx.collect = collect
        return total.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if (collect := ctx.collect) is None:
            raise RuntimeError("To call backward() a second time, pass retain_graph=True first.")
        if not internals.backward_keeps_graph():
            ctx.collect = None
        return None, None, *collect(gradient)
