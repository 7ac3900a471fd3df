"""Nash equilibria of two objectives over a split of the variables."""

import numpy as np
from scipy import optimize

from ..arrays import Array, to_array
from ..objectives import Function, Objectives


class Pair:
    def __init__(self, objectives: Function) -> None:
        self._objectives = Objectives(objectives)
        self.hessians = self._objectives.hessians

    def values(self, x: Array) -> Array:
        values = self._objectives.values(x[None])[0]
        if len(values) != 2:
            raise ValueError(f"The competitive phase is for two objectives, not {len(values)}.")
        return values

    def gradients(self, x: Array) -> Array:
        return self._objectives.jacobians(x[None], 2)[0]


class Game:
    def __init__(self, pair: Pair, a: int, first: Array, second: Array, tol: float) -> None:
        self.pair, self.tol = pair, tol
        self.primary, self.territories = np.eye(2)[a], (first, second)

    def trace(self, x: Array, epsilons: Array, theta: float) -> list[Array]:
        path = []
        for epsilon in epsilons:
            blend = (1 - epsilon) * self.primary + epsilon * theta * (1 - self.primary)
            players = [(w, t) for w, t in zip((self.primary, blend), self.territories) if t.size]
            with np.errstate(all="ignore"):
                found = self._equilibrium(x, players) if players else x
            if found is None:
                break
            path.append(x := found)
        return path

    def _equilibrium(self, x: Array, players: list[tuple[Array, Array]]) -> Array | None:
        """Solves both players' first-order conditions; best replies lead away from saddles."""
        space = np.hstack([territory for _, territory in players])

        def conditions(z: Array, origin: Array) -> tuple[Array, Array]:
            y = origin + space @ z
            gradients, hessians = self.pair.gradients(y), self.pair.hessians(y)
            slopes = [weights @ gradients @ territory for weights, territory in players]
            curvatures = [
                t.T @ np.tensordot(weights, hessians, 1) @ space for weights, t in players
            ]
            return np.concatenate(slopes), np.vstack(curvatures)

        for _ in range(10):
            root = optimize.root(conditions, np.zeros(space.shape[1]), (x,), jac=True, tol=1e-12)
            found = x + space @ root.x
            if np.linalg.norm(root.fun) <= self.tol and all(
                self._bend(found, *p)[0] >= -self.tol for p in players
            ):
                return found
            for player in players:
                x = self._best_reply(x, *player)
                if not np.abs(x).max() < 1e100 or not np.isfinite(self.pair.values(x)).all():
                    return None
        return None

    def _bend(self, x: Array, weights: Array, territory: Array) -> tuple[float, Array]:
        """A player's least curvature, and its direction in the player's variables."""
        hessian = np.tensordot(weights, self.pair.hessians(x), 1)
        values, vectors = np.linalg.eigh(territory.T @ hessian @ territory)
        return values[0], vectors[:, 0]

    def _best_reply(self, x: Array, weights: Array, territory: Array) -> Array:
        def cost(z: Array) -> tuple[float, Array]:
            y = x + territory @ z
            slope = weights @ self.pair.gradients(y) @ territory
            return float(weights @ self.pair.values(y)), slope

        curvature, way = self._bend(x, weights, territory)
        reply = optimize.minimize(
            cost, 0.01 * way * (curvature < 0), jac=True, options={"maxiter": 50}
        )
        return x + territory @ to_array(reply.x)
