"""Each rule written out in plain PyTorch, on a dense Jacobian, for positive losses.

A reference is called once a step, with a row for each task: its gradient on the shared parameters,
and that on its head. It returns the weights for both.
"""

import math

import torch

from tests.reference import (
    Net,
    batches,
    close,
    convex_weights,
    default_weights,
    flatten,
    per_task,
)


def follow(reference, optimizer_for, steps, scales=(1, 1, 1), headless=()):
    """Trains, and holds the gradient of every step to the reference's. Returns the reports."""
    model, reports = Net().double(), []
    for task in headless:
        model.heads[task].requires_grad_(False)
    optimizer, trunk = optimizer_for(model.parameters()), list(model.trunk.parameters())
    for x in batches(steps, 32):
        named = zip(model.losses(x.double()).items(), scales)
        losses = {task: scale * loss.double() for (task, loss), scale in named}
        rows = torch.stack([flatten(row, trunk) for row in per_task(losses, trunk)])
        heads = [list(model.heads[task].parameters()) for task in losses]
        own = [
            torch.zeros(1).double() if task in headless else flatten(per_task([y], head)[0], head)
            for (task, y), head in zip(losses.items(), heads)
        ]
        values = torch.stack(list(losses.values())).detach()
        weights, head_weights = reference(rows, torch.stack([g.norm() for g in own]), values)

        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        close(flatten([p.grad for p in trunk], trunk), weights @ rows)
        for head, weight, gradient in zip(heads, head_weights, own):
            if gradient.any():
                close(flatten([p.grad for p in head], head), weight * gradient)
        optimizer.step()
        reports.append(optimizer.report)
    return reports


def aimed_at_sum(rows, terms):
    """The shortest direction on which each loss falls as under this sum of unit gradients."""
    norms = rows.norm(dim=1)
    units = rows / norms[:, None]
    scales = norms * (units @ (terms @ units)).maximum(terms / 2)
    return convex_weights(rows / scales[:, None]) / scales


def rows_for(gram):
    """Gradients that have these inner products."""
    values, vectors = torch.linalg.eigh(gram)
    return vectors * values.clamp(min=0).sqrt()


class PlainMGDA:
    def __init__(self, every):
        self.every, self.step = every, 0

    def __call__(self, rows, head_norms, losses):
        if self.step % self.every == 0:
            self.weights = default_weights(rows)
        self.step += 1
        return self.weights, torch.ones(len(rows))


class Auto:
    """As docs/explanation/auto.md has it."""

    def __init__(self, heads):
        self.heads, self.steepness, self.gram = heads, None, None
        self.total = self.mass = 0.0
        self.peak = self.curvature = torch.zeros(())
        self.age, self.interval, self.good = 1, 1, 0

    def __call__(self, rows, head_norms, losses):
        measures = self.age >= self.interval
        if not measures:
            weights = self.weights * self.held_size / self.size
            if self.heads == "curvature" and (losses > 3 * self.size).any():
                self.interval = min(self.interval, self.age + 1)
        self.total, self.mass = 0.9 * self.total + losses, 0.9 * self.mass + 1
        self.size = self.total / self.mass
        self.peak = self.size.maximum(0.999 * self.peak)
        self.age = 1 if measures else self.age + 1
        return self.measure(rows, head_norms, losses) if measures else (weights, self.head_weights)

    def solve(self, rows):
        norms = rows.norm(dim=1)
        now = norms / self.size
        steepness = now if self.steepness is None else self.steepness**0.8 * now**0.2
        weights = aimed_at_sum(rows, steepness**0.7)
        return weights * len(rows) * steepness.log().mean().exp() / (weights @ norms), steepness

    def measure(self, rows, head_norms, losses):
        gram = rows @ rows.T
        if self.gram is not None:
            update = (self.weights * self.held_size / self.size) @ rows
            good = (torch.cosine_similarity(rows, update[None]) > -0.01 * len(rows)).all()
            self.good = self.good + 1 if good else 0
            longer = min(self.interval * (2 if self.good >= 8 else 1), 8 * len(rows))
            self.interval = longer if good else max(self.interval // 4, 1)
            shrunk = self.size / self.held_size
            gram = (gram + self.gram * shrunk.outer(shrunk)) / 2
        weights, steepness = self.solve(rows)
        basis = rows_for(gram) if self.interval > 1 else rows
        by_chance = (3 * basis.norm(dim=1) / (steepness * self.size)).clamp(max=1)
        self.weights = self.solve(basis)[0] * by_chance
        self.steepness, self.gram, self.held_size = steepness, gram, self.size
        self.curvature = (head_norms**2 / self.size.maximum(losses)).maximum(0.98 * self.curvature)
        self.head_weights = 1 / self.peak if self.heads == "peak" else 30 / self.curvature
        return weights, self.head_weights


class Balanced:
    """As docs/explanation/mgda.md has it, for gradients that are never zero and do not jump."""

    def __init__(self, sgd_rate=None):
        self.sgd_rate, self.step, self.due, self.seen = sgd_rate, 0, 0, []

    def __call__(self, rows, head_norms, losses):
        if self.step == 0:
            self.logs = torch.zeros(len(rows)).double()
        if self.step == self.due:
            self.measure(rows.norm(dim=1), head_norms)
            self.due = self.step + min(1 + self.step // 5, 16 * len(rows) - 1)
        weights = self.logs.exp()
        self.logs, self.step = (self.logs + 0.15).minimum(self.targets), self.step + 1
        return weights, weights

    def measure(self, norms, head_norms):
        self.seen.append(norms.maximum(head_norms / 2) if len(self.seen) < 5 else norms)
        window = torch.stack(self.seen[-5:]).log()
        recent, has_head = window.median(0).values, head_norms > 0
        self.peak = peak = self.peak.maximum(recent) if len(self.seen) > 3 else recent
        compared = has_head | (peak > peak[has_head].mean())
        top, adam = peak.argmax(), self.sgd_rate is None

        def beyond(gap, tolerance):
            return (2 * (gap - math.log(tolerance))).minimum(gap).clamp(min=0)

        gaps, latest = (peak[top] - peak) * compared, window[-1, top]
        by_peaks = wanted = beyond(gaps, 16)
        follows = adam and has_head[top]
        if follows:
            excess = beyond(peak[top].maximum(latest), 3)
            strength = ((gaps + excess).minimum(gaps.max()) - math.log(16)) / math.log(3)
            strength = strength.clamp(0, 1)
            now = recent.clone()
            now[top] = now[top].maximum(latest)
            cap = strength * (gaps + strength * math.log(30))
            wanted = wanted.maximum((now[compared].max() - now).minimum(cap) * compared)
        elif adam:
            excess = beyond(peak[top], 3)
        else:
            excess = beyond(peak[top] - math.log(max(0.03 / self.sgd_rate, 1)), 10)
        wanted = wanted.minimum(2 * (recent[compared].max() - recent - math.log(2))).clamp(min=0)

        logs = wanted - excess.minimum(wanted.max())
        may_rise = has_head & has_head[top]
        margin = 1 if adam else min(max(self.sgd_rate * (peak[top] - excess).exp() / 0.03, 2), 4)
        logs = logs.minimum((logs - math.log(margin)).clamp(min=0) * may_rise)
        floors = logs.minimum(by_peaks - excess.minimum(by_peaks.max())).clamp(max=0)
        if follows:
            logs += (
                (peak[top] - recent[top]).clamp(max=math.log(30)).minimum(logs.max() - logs.min())
            )
        sizes = window.exp()
        steady = (sizes[-2:].amin(0) <= 2 * sizes[:2].mean(0)) & (len(window) == 5)
        self.logs = self.logs.maximum(floors).minimum(logs)
        self.targets = logs.where(steady, self.logs)
