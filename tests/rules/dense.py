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


def follow(reference, optimizer_for, steps, scales=(1, 1, 1)):
    """Trains, and holds the gradient of every step to the reference's. Returns the reports."""
    model, reports = Net().double(), []
    optimizer, trunk = optimizer_for(model.parameters()), list(model.trunk.parameters())
    for x in batches(steps, 32):
        named = zip(model.losses(x.double()).items(), scales)
        losses = {task: scale * loss.double() for (task, loss), scale in named}
        rows = torch.stack([flatten(row, trunk) for row in per_task(losses, trunk)])
        heads = [list(model.heads[task].parameters()) for task in losses]
        own = [flatten(per_task([y], head)[0], head) for y, head in zip(losses.values(), heads)]
        values = torch.stack(list(losses.values())).detach()
        weights, head_weights = reference(rows, torch.stack([g.norm() for g in own]), values)

        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        close(flatten([p.grad for p in trunk], trunk), weights @ rows)
        for head, weight, gradient in zip(heads, head_weights, own):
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
    """As docs/explanation/balanced.md has it, where every task has a head."""

    def __init__(self, within, lengthens):
        self.within, self.lengthens, self.step, self.due = within, lengthens, 0, 0
        self.total = self.mass = 0.0
        self.peak_size = torch.zeros(())

    def __call__(self, rows, head_norms, losses):
        measures = self.step == self.due
        weights = None if measures else self.weights()
        self.total, self.mass = 0.9 * self.total + losses, 0.9 * self.mass + 1
        self.size = self.total / self.mass
        self.peak_size = self.size.maximum(self.peak_size)
        if measures:
            self.measure(rows, head_norms)
            self.due, weights = self.step + 1 + min(self.step // 5, 16 * len(rows)), self.weights()
        self.step += 1
        return weights, weights

    def measure(self, rows, head_norms):
        norms = rows.norm(dim=1)
        cosines, steepness = rows @ rows.T / norms.outer(norms), norms / self.size
        if self.step == 0:
            self.cosines, self.steepness, self.peak = (
                cosines,
                steepness,
                norms.maximum(head_norms / 2),
            )
        else:
            self.cosines = (self.cosines + cosines) / 2
            self.steepness = (self.steepness * steepness).sqrt()
            self.peak = self.peak.maximum(norms.minimum(self.steepness * self.size))
        terms = self.steepness**0.7
        solved = aimed_at_sum(rows_for(self.cosines), terms)
        self.turn = (solved / solved.sum() * terms.sum() / terms).clamp(1e-4, 1e4).log()

        gap = self.peak.log().mean() - self.peak.log()
        centre = gap.sign() * (2 * (gap.abs() - math.log(4))).clamp(min=0).minimum(gap.abs())
        votes = (1 + self.peak_size.log10() ** 2) ** -2
        self.centre = (centre - votes @ centre / votes.sum()) * (self.within == "auto")

    def weights(self):
        repair = float(self.centre.max() - self.centre.min())
        within = min(1.5 * math.exp(repair), 100) if self.within == "auto" else self.within
        wish = (self.steepness**-0.3 / self.size).log() - self.centre
        move = (wish - wish.mean() + self.turn).clamp(-math.log(within) / 2, math.log(within) / 2)
        fallen = (self.peak_size / self.size).log().mean().exp()
        length = fallen.clamp(max=within if self.within == "auto" else 1.5) if self.lengthens else 1
        return length * (self.centre + move - move.mean()).exp()
