"""LibMTL's own weighting classes, driven as its trainer drives them."""

import importlib
import sys
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from .problems import WithReferences

EPOCH = 50  # steps; both methods compare the epochs' mean losses


def _weighting(name: str) -> nn.Module:
    # LibMTL 1.1.5 imports a function from a module that torchvision has since dropped.
    sys.modules.setdefault("torchvision.models.utils", torch.hub)
    return getattr(importlib.import_module("LibMTL.weighting"), name)()


class LibMTL:
    def __init__(
        self, name: str, problem: WithReferences, optimizer: Optimizer, **options: float
    ) -> None:
        self.problem, self.optimizer, self.options, self.steps = problem, optimizer, options, 0
        problem.to(memory_format=torch.contiguous_format)  # it flattens gradients with view()
        self.weighting, tasks = _weighting(name), len(problem.tasks)
        vars(self.weighting).update(
            task_num=tasks,
            device="cpu",
            rep_grad=False,
            train_loss_buffer=np.zeros((tasks, problem.steps // EPOCH + 1)),
            get_share_params=problem.trunk.parameters,
            zero_grad_share_params=lambda: problem.trunk.zero_grad(set_to_none=False),
        )
        self.weighting.init_param()
        optimizer.param_groups[0]["params"].extend(self.weighting.parameters())

    def __call__(self, batch: Any) -> bool:
        losses = torch.stack(list(self.problem.losses(batch)[0].values()))
        self.weighting.epoch = epoch = self.steps // EPOCH
        self.weighting.backward(losses, **self.options)
        self.weighting.train_loss_buffer[:, epoch] += losses.detach().numpy() / EPOCH
        self.optimizer.step()
        self.steps += 1
        return type(self.weighting).__name__ == "GradNorm" and epoch > 0
