"""Takes a loss that is already summed apart again.

A sum's graph has its structure and its coefficients, but not its terms' values. So those are noted
on the graph's nodes while the sum is made.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from ..support import internals

OPERANDS, HOOKED = "torch_mgda.operands", "torch_mgda.hooked"
WATCHED = {"add", "add_", "sub", "sub_", "subtract", "subtract_", "stack", "register_hook"}


def record_terms(elementwise: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Compute a loss inside this context, and `terms` can take it apart. No result changes.

    Args:
        elementwise: also record sums of vectors and matrices, as in `(a + 0.1 * b).mean()`. Their
            operands are then kept in memory until the backward pass.
    """
    internals.compile_only_inline(_Recorder.__torch_function__)
    return _Recorder(elementwise)


def terms(loss: Tensor, names: Sequence[Any] | None = None) -> dict[str, Tensor]:
    """The terms of a sum such as `a + 0.5 * b`, each with its coefficient, for `combine`.

    Every sum of scalars that `loss` depends on linearly is split, so one task may come out as
    several terms. Give those the same name. A constant is no term: it is added to the first term
    of the sum that it was written in. Under `record_terms(elementwise=True)`, each term is split
    once more, at its outermost sum of tensors.

    Args:
        loss: a scalar that was computed under `record_terms()`.
        names: one for each term, from left to right. A batch with another number of terms is then
            refused. Without names they are called "0", "1" and so on, and nothing is checked.

    Examples:
        >>> x = torch.tensor([2.0, 3.0], requires_grad=True)
        >>> with record_terms():
        ...     loss = x[0].square() + 0.5 * x[1]
        >>> {name: term.item() for name, term in terms(loss, ["a", "b"]).items()}
        {'a': 4.0, 'b': 1.5}
    """
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        raise ValueError(
            "terms takes one scalar loss that has a gradient. Under no_grad, use the loss as it "
            "is, and pass a vector of losses straight to combine."
        )
    if isinstance(names, str):
        raise TypeError(f"names must be a list with a name for each term, not {names!r}.")
    found = [loss.reshape(())] if names is not None and len(names) == 1 else _matching(loss, names)
    named: dict[str, Tensor] = {}
    for name, term in zip(map(str, range(len(found)) if names is None else names), found):
        named[name] = named[name] + term if name in named else term
    return named


def _matching(loss: Tensor, names: Sequence[Any] | None) -> list[Tensor]:
    if internals.has_hooks(loss):
        raise ValueError(_passed_by("a hook"))
    found = _split(loss, _any_recorded)
    for splits in (_outermost_of_tensors, _only_scalars):
        if names is not None and len(found) > len(names):
            fewer = _split(loss, splits)
            found = fewer if len(fewer) == len(names) else found
    if len(found) > 1 and (names is None or len(found) == len(names)):
        return found
    if len(found) == 1:
        raise ValueError(
            "The loss shows no sum of scalars. It must be computed under record_terms(), or under "
            "record_terms(elementwise=True) if its terms are added up before a mean is taken. A "
            "sum stays hidden if it is made under torch.compile, nn.DataParallel or a custom "
            "function, or if a function that is not linear follows it."
        )
    values = ", ".join(f"{term.item():.4g}" for term in found)
    raise ValueError(
        f"The loss has {len(found)} terms, with the values {values}, but the names are "
        f"{list(names or ())}. Give each term a name; those of one name are added up."
    )


# Each says whether to split a sum, given its operands and those of the sum that it lies in. In a
# batch of one row or one token, a sum for each row has one element too, and has been recorded.
Splits = Callable[[Sequence[Tensor], Sequence[Tensor]], bool]


def _any_recorded(operands: Sequence[Tensor], outer: Sequence[Tensor]) -> bool:
    return all(operand.numel() == 1 for operand in outer)


def _outermost_of_tensors(operands: Sequence[Tensor], outer: Sequence[Tensor]) -> bool:
    return not any(operand.ndim for operand in outer)


def _only_scalars(operands: Sequence[Tensor], outer: Sequence[Tensor]) -> bool:
    return not any(operand.ndim for operand in operands)


class _Recorder(TorchFunctionMode):
    def __init__(self, elementwise: bool) -> None:
        super().__init__()
        self.elementwise, self._undo = elementwise, contextlib.ExitStack()

    def __enter__(self) -> "_Recorder":
        self._undo.enter_context(internals.fast_paths_kept(self))
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._undo.close()

    def __torch_function__(
        self, func: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if torch.compiler.is_compiling() or getattr(func, "__name__", "") not in WATCHED:
            return func(*args, **kwargs or {})
        return _recorded(func, args, kwargs or {}, self.elementwise)


@internals.outside_compilation
def _recorded(func: Callable[..., Any], args: Any, kwargs: Any, elementwise: bool) -> Any:
    if func.__name__ == "register_hook":
        if args[0].grad_fn is not None:
            args[0].grad_fn.metadata[HOOKED] = True
        return func(*args, **kwargs)
    operands = args[0] if func.__name__ == "stack" and args else args
    operands = [x for x in operands if isinstance(x, Tensor) and x.requires_grad]
    wanted = all(x.numel() == 1 or (elementwise and x.ndim <= 2) for x in operands)
    if not (wanted and torch.is_grad_enabled()):
        return func(*args, **kwargs)
    copies = [operand.clone() for operand in operands]  # `loss += ...` overwrites one
    result = func(*args, **kwargs)
    node = getattr(result, "grad_fn", None)
    # Not so for a view that was changed in place, or an operand that was given by keyword.
    if node and internals.kind(node) in internals.SUMS and len(_inputs(node)) == len(copies):
        node.metadata[OPERANDS] = copies
    return result


class _Link(NamedTuple):
    """A node, and the place of the one input through which a sum may reach it."""

    node: Node
    place: int


def _inputs(node: Node) -> list[tuple[int, Node]]:
    return [(place, child) for place, (child, _) in enumerate(node.next_functions) if child]


def _find_sum(node: Any, output: int = 0) -> tuple[list[_Link], Any] | None:
    """The recorded sum from which this node is made linearly, and the way down to it."""
    way: list[_Link] = []
    obstacle = None
    while node is not None:
        kind, inputs = internals.kind(node), _inputs(node)
        if node.metadata.get(HOOKED):
            obstacle = "a hook, as FSDP2 puts on a model's outputs"
        if kind == internals.DDP_SINK:
            if internals.has_static_graph(node):
                obstacle = "DDP's static_graph=True"
            node, output = internals.edge_before_sink(node, output)
        elif len(inputs) > 1 and OPERANDS in node.metadata:
            if obstacle:
                raise ValueError(_passed_by(obstacle))
            return way, node
        elif len(inputs) == 1 and internals.is_linear(node, inputs[0][0]):
            way.append(_Link(node, inputs[0][0]))
            node, output = node.next_functions[inputs[0][0]]
        else:
            break
    return None


def _passed_by(obstacle: str) -> str:
    return (
        f"The sum's gradient must go through {obstacle}, which that of its terms would pass by. "
        "Let the model return the terms, and add them up outside it."
    )


def _split(loss: Tensor, splits: Splits) -> list[Tensor]:
    found = []
    # Each entry: a term, its place in the graph, its coefficients, a constant that it takes over,
    # and the operands of the sum that it lies in.
    pending: list[Any] = [(loss, (loss.grad_fn, loss.output_nr), torch.ones_like(loss), 0, ())]
    while pending:  # without recursion: `sum` of a thousand losses is that deep
        term, edge, coefficient, constant, outer = pending.pop()
        whole, below = _weighted(term, coefficient), _find_sum(*edge)
        if below is None or not splits(below[1].metadata[OPERANDS], outer):
            found.append(whole + constant if isinstance(constant, Tensor) else whole)
            continue
        way, node = below
        for link in way:
            coefficient = internals.run_node(link.node, coefficient)[link.place]
        slopes, inputs = internals.run_node(node, coefficient), _inputs(node)
        operands = [
            (x, node.next_functions[n], slopes[n])
            for x, (n, _) in zip(node.metadata[OPERANDS], inputs)
        ]
        adds_constant = any(internals.kind(link.node) in internals.SUMS for link in way)
        if adds_constant or len(inputs) < len(node.next_functions):
            rest = whole - sum(_weighted(x, slope) for x, _, slope in operands)
            constant = constant + rest.detach().nan_to_num(0, 0, 0)
        outer = node.metadata[OPERANDS]
        constants = [constant, *[0] * (len(operands) - 1)]
        pending += reversed([(*each, c, outer) for each, c in zip(operands, constants)])
    return found


def _weighted(term: Tensor, coefficient: Tensor) -> Tensor:
    if term.numel() == 1:
        return term.reshape(()) * coefficient.sum().to(term.device)
    return (term * coefficient).sum()
