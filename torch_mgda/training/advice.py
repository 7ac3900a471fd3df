"""Warnings about set-ups that work, but probably not as the user means. Each is given once."""

import warnings
from collections.abc import Collection, Iterable

from torch import nn

from ..passes.call import Call
from ..support import internals

STEPS_WITHOUT_COMBINE, COMBINES_WITHOUT_STEP, MISSES = 10, 30, 2


class Advice:
    def __init__(self) -> None:
        self._said: set[str] = set()
        self._tasks: dict[str, None] = {}
        self._plain_steps = self._discarded_steps = self._misses = 0

    def on_call(self, call: Call) -> None:
        if not call.graph.roots and call.ranks.alone:
            warnings.warn("Every loss is a constant: this batch has no gradient.", stacklevel=5)

    def on_parameters_outside(self, call: Call, reached_by_several: int) -> None:
        if call.ranks.sharded:  # the graph shows only FSDP2's copies of the parameters
            return
        leaves = call.graph.tensors(reached_by_several & ~call.in_optimizer)
        outside = (t for t in leaves if isinstance(t, nn.Parameter))
        if left_out := [t for t in outside if t.requires_grad and internals.backward_wants(t)]:
            self.say(
                "outside",
                f"{len(left_out)} parameter(s) that several tasks reach, the first of shape "
                f"{tuple(left_out[0].shape)}, belong to no wrapped optimizer, and so get the plain "
                "sum. To balance them too, wrap all optimizers: MGDAOptimizer([first, second]). "
                "If they are an adversary's, leave them out with backward(inputs=...).",
            )

    def on_tasks(self, tasks: Iterable[str], priority: Collection[str]) -> None:
        """An unknown name is no error, as a task may first appear in a later batch."""
        self._tasks.update(dict.fromkeys(tasks))
        if unknown := sorted(name for name in priority if name not in self._tasks):
            self.say(
                f"priority {unknown}",
                f"priority names {unknown}, but the tasks seen so far are {list(self._tasks)}. "
                "Correct the spelling, or ignore this if such a task comes later.",
            )

    def on_step(self, combined: bool) -> None:
        self._discarded_steps = 0
        self._plain_steps = 0 if combined else self._plain_steps + 1
        if self._plain_steps == STEPS_WITHOUT_COMBINE:
            self.say(
                "no combine",
                f"step() has been called {STEPS_WITHOUT_COMBINE} times in a row without combine, "
                "so the tasks are not being balanced. Call optimizer.combine(losses).backward() in "
                "place of the sum's backward().",
            )

    def on_discarded_step(self) -> None:
        self._discarded_steps += 1
        if self._discarded_steps == COMBINES_WITHOUT_STEP:
            self.say(
                "no step",
                f"The gradients of combine have been cleared {COMBINES_WITHOUT_STEP} times in a "
                "row without MGDAOptimizer.step(), so its weights and limits learn nothing. "
                "Call step() on the MGDAOptimizer, and not on the optimizer inside it.",
            )

    def on_search_for_task(self, found: bool) -> None:
        """A step has measured because some rank had a new task in the step before."""
        self._misses = 0 if found else self._misses + 1
        if self._misses == MISSES:
            self.on_rare_task("that only some ranks have")

    def on_rare_task(self, name: str) -> None:
        self.say(
            "rare task",
            f"The task {name} is seldom there when the gradients are measured, so this rule gives "
            "it no proper weight on the shared parameters. Pass it in every step, list it in "
            "fixed=, or use MGDAOptimizer.balanced.",
        )

    def on_separate_micro_batches(self) -> None:
        self.say(
            "separate",
            "With sketch or features, or where mode='auto' has chosen to approximate, each "
            "micro-batch of a measuring step gets weights of its own, so that step is not exactly "
            "the large batch's. Leave those options out and pass mode='exact', or pass "
            "micro_batches='separate' to accept it.",
        )

    def on_unusable_features(self) -> None:
        self.say(
            "features",
            "The tasks cannot be compared at these features: they read different features or "
            "different parts of them (as with a batch for each task), or one feeds another. "
            "They are compared on the parameters instead, at a backward pass for each task. Leave "
            "features out to accept that, and pass every='auto' to make it cheap.",
        )

    def on_unfit_validation(self, name: str) -> None:
        self.say(
            "unfit validation",
            f"The gradient of the validation loss {name!r} is NaN or infinite. Training goes on, "
            "and such batches steer nothing. Check the held-out data.",
        )

    def say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, stacklevel=1)
