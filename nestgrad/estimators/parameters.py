"""The parameters that all estimators share: their documentation and their types."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from nestgrad.cluster import Cluster

SHARED_DOCUMENTATION = """\
fit_intercept, max_iter, verbose
        As in scikit-learn.
    formula : str, optional
        The terms, as in `"claims ~ bs(age, df=5) + area * fuel"`. X is then a frame, and `y` is optional.
    link : {"logit", "probit", "cloglog", "log", "identity"}, optional
        From the mean to the linear predictor. By default the family's usual one.
    standard_errors : bool
        Also compute `standard_errors_`, and the table of `summary()`.
    covariance : {"classical", "robust"}, optional
        The kind of standard errors, which naming it turns on. Robust ones (HC1) do not trust the variance.
    cluster_by : str, optional
        The column of a data frame whose clusters the standard errors allow for. `fit` also takes its values.
    reference : dict, optional
        The reference level of some text columns of a data frame, as in `{"zone": "north"}`.
    hash, hash_bits : str or list of str, and int
        Columns of a data frame whose levels are hashed, into `2**hash_bits` features each.
    tol : float
        How near the optimum a fit must come, as `--tol`. 0 runs all iterations.
    random_state : int, RandomState or None
        Seeds the codes and injected faults. The optimum does not depend on it.
    solver : {"auto", "newton", "lbfgs", "gd", "nesterov"}
        All of them handle every penalty.
    learning_rate : float, optional
        A fixed step for "gd" and "nesterov", on the features as given. By default the step adapts.
    workers : int, optional
        Slots, and shards. By default those of `cluster`, or one per core from 2 to 8.
    tolerance : int, optional
        How many workers may fail; each then holds `tolerance + 1` shards. By default 1, and 3 from 7 workers.
    scheme : {"nested", "cover", "fixed", "uncoded", "pool"}
        When a round ends.
    cluster : nestgrad.Cluster, optional
        The workers to use. Without one, every fit starts and stops its own.
    wait_timeout : float
        Seconds to wait when too few workers are connected, before `fit` raises `nestgrad.RunError`.
    verify : {"off", "final", "every"}, optional
        Which sums two workers must confirm. By default as `cluster` says, and "off" without one.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    coef_names_ : array of str
        The feature of each coefficient. A text or category column has one for each level.
    standard_errors_
        Its `coef` and `intercept` have the shapes of `coef_` and `intercept_`, with NaN where there is none.
    n_rounds_ : int
        Rounds that the cluster ran.
    objective_ : float
        Mean loss plus penalty, on the training rows.
    verified_ : float
        The share of rows whose final sums two workers confirmed.
    wrong_workers_ : list of str
        The names of the workers that were expelled for wrong sums.
    converged_ : bool"""


TYPES: dict[str, Any] = {
    **dict.fromkeys(("C", "l1_ratio", "tol", "wait_timeout"), Real),
    **dict.fromkeys(("fit_intercept", "warm_start", "standard_errors"), bool | np.bool_),
    **dict.fromkeys(("workers", "tolerance"), Integral | None),
    **dict.fromkeys(("learning_rate", "power", "theta"), Real | None),
    **dict.fromkeys(("solver", "scheme", "family"), str),
    **dict.fromkeys(("formula", "link", "covariance", "exposure", "cluster_by", "fold_by"), str | None),
    "max_iter": Integral,
    "hash_bits": Integral,
    **dict.fromkeys(("hash", "reference"), Collection | None),
    "cluster": Cluster | None,
    "verify": str | None,
}
