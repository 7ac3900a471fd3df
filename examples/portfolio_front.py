"""The trade-off between risk and return for six made-up assets, under limits on each holding."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor

from torch_mgda.pareto import Polytope, minimize, pareto_front

RETURNS = torch.tensor([2.0, 3.5, 5.0, 6.5, 8.0, 11.0], dtype=torch.float64)
RISKS = torch.tensor([3.0, 6.0, 10.0, 14.0, 19.0, 30.0], dtype=torch.float64)
COVARIANCE = RISKS.outer(RISKS) * (0.2 + 0.8 * torch.eye(6))


def objectives(holdings: Tensor) -> Tensor:
    return torch.stack([(holdings @ COVARIANCE @ holdings).sqrt(), -RETURNS @ holdings])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("portfolio_front.png"))
    args = parser.parse_args(arguments)

    # Fully invested, at most 40% in one asset, and at most half in the two riskiest.
    allowed = Polytope([[0, 0, 0, 0, 1, 1]], [0.5], A_eq=[[1] * 6], b_eq=[1], lower=0, upper=0.4)
    front = pareto_front(objectives, allowed, n=60, seed=0)
    path = [torch.tensor([0.4, 0.0, 0.0, 0.2, 0.0, 0.4], dtype=torch.float64)]
    result = minimize(objectives, path[0], constraints=allowed, callback=path.append)
    print(
        f"{len(front.x)} points on the front. From one start, {result.nit} steps: {result.message}"
    )

    figure, (values, holdings) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    values.scatter(*torch.vmap(objectives)(allowed.sample(300, seed=0)).T, s=4, c="0.75")
    front.plot(values)
    values.plot(*torch.stack([objectives(x) for x in path]).T, "C1.-")
    values.legend(["samples", "pareto_front", "minimize"])
    values.set(xlabel="risk, %", ylabel="minus return, %")
    holdings.stackplot(front.fun[:, 0], front.x.T)
    holdings.set(xlabel="risk, %", ylabel="holdings, safest at the bottom")
    figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
