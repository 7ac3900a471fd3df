"""Problems with two losses: "main", which counts, and "other"."""

import abc
import copy
import functools
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..quality.problems.everyday.base import error_rate, mlp
from ..quality.problems.images import digits
from ..quality.problems.physics import Poisson


class Pair(nn.Module, abc.ABC):
    steps, rate = 1500, 0.003
    batch = 64
    limits: ClassVar[tuple[float, ...]] = ()
    sweep: ClassVar[tuple[float, ...]] = ()
    """Fixed weights for "other"."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        data = digits(folder, "plain", small=True)
        self.inputs, self.rows = data.inputs, data.rows
        self.left, self.right = (data.targets[side].values for side in ("left", "right"))

    def draw(self) -> Any:
        return self.rows["train"][torch.randint(len(self.rows["train"]), (self.batch,))]

    @abc.abstractmethod
    def losses(self, batch: Any) -> dict[str, Tensor]: ...

    def final(self, split: str) -> dict[str, float]:
        """A limit is on the training loss, so that is what is compared."""
        with torch.no_grad():
            return {task: float(x) for task, x in self.losses(self.rows["train"][:20_000]).items()}


class Vae(Pair):
    """The reconstruction's squared error, under a limit on the KL term."""

    limits, sweep = (3.0, 12.0), (0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0)

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.encoder = nn.Sequential(mlp(196, 128), nn.Linear(128, 32))
        self.decoder = nn.Sequential(mlp(16, 128), nn.Linear(128, 196))

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        mean, log_variance = self.encoder(x := self.inputs[batch]).chunk(2, 1)
        image = self.decoder(mean + (log_variance / 2).exp() * torch.randn_like(mean))
        return {
            "main": (image - 0.31 * x - 0.13).square().sum(1).mean(),
            "other": (mean**2 + log_variance.exp() - log_variance - 1).sum(1).mean() / 2,
        }


@functools.cache
def _classifier(folder: Path | None, side: str, width: int = 128) -> nn.Module:
    data = digits(folder, "plain", small=True)
    with torch.random.fork_rng():
        torch.manual_seed(100)
        net = nn.Sequential(mlp(196, width, width), nn.Linear(width, 10))
        adam = torch.optim.Adam(net.parameters(), 0.002, fused=True)
        for rows in data.rows["train"][torch.randint(len(data.rows["train"]), (1500, 128))]:
            adam.zero_grad()
            F.cross_entropy(net(data.inputs[rows]), data.targets[side].values[rows]).backward()
            adam.step()
    return net.requires_grad_(False)


def _kl(logits: Tensor, to: Tensor) -> Tensor:
    return F.kl_div(
        logits.log_softmax(1), to.log_softmax(1), log_target=True, reduction="batchmean"
    )


class Retain(Pair):
    """A reader of left digits learns the right ones, under a limit on its drift from 0."""

    limits, sweep = (0.02, 0.2), (0.03, 0.1, 0.3, 1.0, 2.0, 4.0, 10.0, 30.0)

    def __init__(self, folder: Path | None, width: int = 128, batch: int = 64) -> None:
        super().__init__(folder)
        reader = _classifier(folder, "left", width)
        self.before = reader.__call__  # not a submodule: it is not trained
        self.trunk, self.old = copy.deepcopy(reader).requires_grad_()
        self.new = nn.Linear(width, 10)
        self.batch = batch

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        features = self.trunk(x := self.inputs[batch])
        main = F.cross_entropy(self.new(features), self.right[batch])
        return {"main": main, "other": _kl(self.old(features), self.before(x))}


class Penalty(Pair):
    """A classifier, under a limit on its weights' mean size, which starts up to 14 times higher."""

    limits, sweep = (0.0025, 0.008), (2.0, 5.0, 10.0, 20.0, 40.0, 80.0, 160.0, 320.0)

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.net = nn.Sequential(mlp(196, 128), nn.Linear(128, 10))

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        main = F.cross_entropy(self.net(self.inputs[batch]), self.left[batch])
        return {"main": main, "other": self.net[0][0].weight.abs().mean()}


class Boundary(Pair):
    """The residual of Poisson's equation, under a limit on the boundary's squared error."""

    steps, rate = 2000, 0.009
    limits, sweep = (1e-4, 3e-3), (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)

    def __init__(self, folder: Path | None) -> None:
        nn.Module.__init__(self)
        self.equation = Poisson()

    def draw(self) -> Tensor:
        return self.equation.draw()

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        return dict(zip(("main", "other"), self.equation.terms(batch.clone())))

    def final(self, split: str) -> dict[str, float]:
        return {task: loss.item() for task, loss in self.losses(torch.rand(2, 8192, 2)).items()}


class Distillation(Pair):
    """A student with 1,000 labelled images, and a teacher's answers on all the others."""

    steps = 1000

    def __init__(self, folder: Path | None, teaches: str) -> None:
        super().__init__(folder)
        self.teacher = _classifier(folder, teaches).__call__
        self.net = nn.Sequential(mlp(196, 64), nn.Linear(64, 10))

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        labelled, x = batch % 1000, self.inputs[batch]
        main = F.cross_entropy(self.net(self.inputs[labelled]), self.left[labelled])
        return {"main": main, "other": _kl(self.net(x), self.teacher(x))}

    @torch.no_grad()
    def final(self, split: str) -> dict[str, float]:
        rows = self.rows[split]
        return {"main": error_rate(self.net(self.inputs[rows]), self.left[rows])}


LIMITED = {"VAE": Vae, "retain": Retain, "penalty": Penalty, "boundary": Boundary}
# By the layers' width and the batch's size. The last three were only measured, at the end.
DRIFTING = {
    f"retain, {width} wide, batches of {batch}": functools.partial(Retain, width=width, batch=batch)
    for width, batch in [(128, 64), (32, 64), (32, 16), (64, 256), (16, 64), (48, 32), (96, 128)]
}
HELPED = {
    "useful teacher": functools.partial(Distillation, teaches="left"),
    "harmful teacher": functools.partial(Distillation, teaches="right"),
}
