"""Writes pickles of every public class of whichever nestgrad is first on the path, with what they compute."""

import pickle
import sys

import numpy as np
import pandas as pd

import nestgrad

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 2))
y, counts = X[:, 0] + rng.normal(size=60) > 0, rng.poisson(2, 60)
frame = pd.DataFrame(
    {
        "age": np.where(rng.random(60) < 0.1, np.nan, X[:, 0]),
        "town": rng.choice(["Ulm", "Bonn", None], 60),
        "size": pd.Categorical(rng.choice(["s", "m", "l"], 60), ["s", "m", "l"], ordered=True),
    }
)
faults = nestgrad.Faults(delay_shift=0.001, delay_rate=1000.0)

with nestgrad.Cluster(1, faults=faults) as cluster:
    fitted = [(nestgrad.CodedLogisticRegression(C=0.5, l1_ratio=1, cluster=cluster).fit(X, y), X)]
    if hasattr(nestgrad, "CodedGLM"):
        shared = {"cluster": cluster, "standard_errors": True}
        fitted += [
            (nestgrad.CodedLogisticRegression(**shared).fit(frame, counts % 3), frame),
            (nestgrad.CodedLogisticRegressionCV(Cs=2, cv=2, **shared).fit(frame[["age"]], y), frame[["age"]]),
            (nestgrad.CodedGLM("gaussian", **shared).fit(X, counts), X),
            (nestgrad.CodedGLM("poisson", C=np.inf, **shared).fit(frame, counts), frame),
            (nestgrad.CodedGLM("tweedie", power=1.2, **shared).fit(X, counts), X),
        ]
    estimators = [
        (model, rows, getattr(model, "predict_proba", model.predict)(rows)) for model, rows in fitted
    ]
    round_time = nestgrad.RoundTime("nested", 4, 1, faults)
    errors = [error("cause") for error in (nestgrad.NestgradError, nestgrad.InputError, nestgrad.RunError)]
    others = [cluster, faults, round_time, *errors]
    classes = {name for name in nestgrad.__all__ if isinstance(getattr(nestgrad, name), type)}
    assert classes == {type(thing).__name__ for thing in [*others, *(model for model, _ in fitted)]}
    parts = {"estimators": estimators, "others": (others, round_time.cdf(0.004), nestgrad.plan(4, faults))}
    sys.stdout.buffer.write(pickle.dumps({name: pickle.dumps(part) for name, part in parts.items()}))
