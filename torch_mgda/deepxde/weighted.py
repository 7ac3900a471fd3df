"""Lets `MGDAOptimizer` weigh a compiled model's losses."""

from collections.abc import Sequence
from typing import Any

from ..optimizer import MGDAOptimizer
from ..reporting.protocol import is_combining
from ..rules.base import Rule
from .models import as_names, check_compiled, check_names, loss_function, named_losses, penalty


def wrap(
    model: Any,
    rule: str | Rule = "physics_informed",
    names: Sequence[str] | None = None,
    **options: Any,
) -> MGDAOptimizer:
    """Wraps a compiled model's optimizer, so that `model.train` weighs its losses.

    DeepXDE's logs show the losses as before, without our weights. Callbacks, resampling, trainable
    variables, schedules, `save` and `restore` work as usual. Call it again after each `compile`,
    and before `restore`.

    Args:
        model: a `deepxde.Model`, compiled with any optimizer but L-BFGS or NNCG.
        rule: as in `MGDAOptimizer`.
        names: one for each loss. By default the equations are "pde", and each condition is named
            after its kind: "dirichlet", "neumann", "initial", "data" and so on. Where several have
            one name, they are numbered, as in "pde_0" and "pde_1". An L1 penalty comes last, is
            "l1" by default, and keeps its coefficient unless it has a limit.
        **options: further arguments of `MGDAOptimizer`.
    """
    _check(model)
    check_names(names)
    if penalty(model, "l1"):  # it cannot reach zero together with the rest
        name = names[-1] if names else "l1"
        fixed = as_names(options.get("fixed"))
        if name not in [*fixed, *(options.get("limits") or ())]:
            options["fixed"] = [*fixed, name]
    optimizer = model.opt = MGDAOptimizer(model.opt, rule=rule, **options)
    params = [param for group in optimizer.param_groups for param in group["params"]]

    def train_step(*batch: Any) -> None:
        losses = named_losses(model, batch, names)
        optimizer.zero_grad()
        # Without `inputs`, the points would get a gradient too, which nobody reads.
        total = optimizer.combine(losses)
        total.backward(inputs=[param for param in params if param.requires_grad])
        optimizer.step()
        if model.lr_scheduler is not None:
            model.lr_scheduler.step()

    model.train_step = train_step
    return optimizer


def finish_with_lbfgs(model: Any, **options: Any) -> None:
    """Compiles a wrapped model for L-BFGS, with its last weights. Then call `model.train()`.

    Args:
        model: one that has been trained under `wrap`.
        **options: further arguments of `model.compile`. The loss function, the metrics and the
            trainable variables stay as they are, unless they are given.
    """
    if not (isinstance(model.opt, MGDAOptimizer) and model.opt.weights):
        raise ValueError("The model has no weights yet. Call wrap(model) and model.train() first.")
    # The rule's weights are on top of the user's, and are in the order of the losses.
    weights = list(model.opt.weights.values())
    if penalty(model, "l1"):  # which takes no loss weight
        weights = [weight / weights[-1] for weight in weights[:-1]]
    given = [1.0] * len(weights) if model.loss_weights is None else model.loss_weights
    options.setdefault("external_trainable_variables", model.external_trainable_variables or None)
    options.setdefault("loss", loss_function(model))
    options.setdefault("metrics", model.metrics)
    model.compile("L-BFGS", loss_weights=[w * own for w, own in zip(weights, given)], **options)
    model.train_state.disregard_best()  # it was picked by a sum under other weights


def _check(model: Any) -> None:
    check_compiled(model)
    if is_combining(model.opt):
        raise ValueError("The model is wrapped already. To start anew, compile it again.")
    if model.opt_name in ("L-BFGS", "L-BFGS-B", "NNCG"):
        raise TypeError(
            f"{model.opt_name} needs one fixed loss. Train under Adam first, and then call "
            "torch_mgda.deepxde.finish_with_lbfgs(model)."
        )
