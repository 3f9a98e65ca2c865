"""Exact logistic regression on slow and failing workers, with nested gradient codes."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nestcore.delays import Faults
    from nestcore.errors import InputError, NestgradError, RunError
    from nestcore.records.run import read_run
    from nestgrad.analysis.comparison import compare
    from nestgrad.analysis.fit import fit_delays
    from nestgrad.analysis.latency import RoundTime
    from nestgrad.analysis.planner import plan
    from nestgrad.cluster import Cluster
    from nestgrad.estimators.cross_validation import CodedLogisticRegressionCV
    from nestgrad.estimators.glm import CodedGLM
    from nestgrad.estimators.loading import load
    from nestgrad.estimators.logistic import CodedLogisticRegression
    from nestgrad.report.page import write_report

__all__ = [
    "Cluster",
    "CodedGLM",
    "CodedLogisticRegression",
    "CodedLogisticRegressionCV",
    "Faults",
    "InputError",
    "NestgradError",
    "RoundTime",
    "RunError",
    "compare",
    "fit_delays",
    "load",
    "plan",
    "read_run",
    "write_report",
]

# Loaded on first use, because every worker imports this package and none may import scikit-learn.
_HOMES = {
    "Cluster": "nestgrad.cluster",
    "CodedGLM": "nestgrad.estimators.glm",
    "CodedLogisticRegression": "nestgrad.estimators.logistic",
    "CodedLogisticRegressionCV": "nestgrad.estimators.cross_validation",
    "Faults": "nestcore.delays",
    "InputError": "nestcore.errors",
    "NestgradError": "nestcore.errors",
    "RunError": "nestcore.errors",
    "RoundTime": "nestgrad.analysis.latency",
    "load": "nestgrad.estimators.loading",
    "plan": "nestgrad.analysis.planner",
    "read_run": "nestcore.records.run",
    "fit_delays": "nestgrad.analysis.fit",
    "compare": "nestgrad.analysis.comparison",
    "write_report": "nestgrad.report.page",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("nestcore.version").VERSION
    if name not in _HOMES:
        raise AttributeError(f"module 'nestgrad' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
