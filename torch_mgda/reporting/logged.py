"""The numbers that the trainers' adapters log, under the same keys."""

import math
from collections.abc import Mapping

from .report import Report

SUMMARIES = ("stationarity", "min_norm", "update_norm", "worst_cosine")


def metrics_of(
    report: Report, limits: Mapping[str, float], prefix: str = "mgda"
) -> dict[str, float]:
    metrics = {name: getattr(report, name) for name in (*SUMMARIES, "age")}
    if report.step_norm is not None:
        metrics |= {"damping": report.damping, "step_norm": report.step_norm}
    for name, values in (
        ("weight", report.weights),
        ("grad_norm", report.norms),
        ("loss", report.losses),
    ):
        metrics |= {f"{name}/{task}": value for task, value in zip(report.tasks, values.tolist())}
    metrics |= {f"grad_norm/{task}": math.nan for task in report._absent}
    if report.mode == "norms" or len(report._absent) == len(report.tasks):
        metrics["update_norm"] = math.nan  # it needs the angles
    if report.basis is not None:
        metrics["basis_size"] = report.basis_size
    metrics |= {f"limit/{task}": limit for task, limit in limits.items()}
    return {f"{prefix}/{name}": float(value) for name, value in metrics.items()}
