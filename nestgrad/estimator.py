"""Estimators that the first release pickled name their class by this module."""

from nestgrad.estimators.logistic import CodedLogisticRegression

__all__ = ["CodedLogisticRegression"]
