"""A tuned fit that is interrupted, and goes on from its checkpoint."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.run.checkpoint import Checkpoint
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics import tuning
from nestgrad.mainnode.statistics.modelling import fit_model

pytestmark = pytest.mark.xdist_group("tuning")

SETTINGS = Settings(1, 0, family="poisson", Cs=(0.001, 0.1, 10), folds=3)
RANDOM = np.random.default_rng(0)
X, FOLDS = RANDOM.normal(size=(90, 8)), np.arange(90, dtype=np.int32) % 3
Y = RANDOM.poisson(np.exp(X[:, 0] / 2 + 1))


class Saving(Observer):
    def __init__(self):
        self.positions = []

    def advanced(self, position):
        self.positions.append(position)


@pytest.fixture(scope="module")
def fit():
    with serving(Fleet(1, Faults())) as server, load_arrays(X, Y, 0, server.data, folds=FOLDS) as dataset:
        yield lambda settings, *observers, start=None: fit_model(
            server, dataset, settings, list(observers), start
        )


def test_a_fold_is_scored_by_the_deviance_of_a_fit_without_it(fit):
    def deviance(C, held_out):
        model = PoissonRegressor(alpha=1 / (C * 60), tol=1e-12).fit(X[~held_out], Y[~held_out])
        return mean_poisson_deviance(Y[held_out], model.predict(X[held_out]))

    expected = np.array([[deviance(C, fold == FOLDS) for fold in range(3)] for C in SETTINGS.Cs])
    fitted = fit(SETTINGS)
    np.testing.assert_allclose(fitted.path.scores, expected, rtol=1e-6)
    best = fit(replace(SETTINGS, C=SETTINGS.Cs[expected.mean(axis=1).argmin()], folds=0))
    assert fitted.fit.objective == pytest.approx(best.fit.objective, rel=1e-10)


@pytest.mark.parametrize("side_by_side", [2, 3])
def test_every_checkpoint_leads_to_the_same_result_in_fewer_rounds(fit, tmp_path, monkeypatch, side_by_side):
    monkeypatch.setattr(tuning, "_MOST_SIDE_BY_SIDE", side_by_side)
    whole = fit(SETTINGS, saved := Saving())
    for position in saved.positions:
        Checkpoint("", SETTINGS.to_json(), position).save(tmp_path / "checkpoint.npz")
        resumed = fit(SETTINGS, start=Checkpoint.load(tmp_path / "checkpoint.npz").position)
        np.testing.assert_allclose(resumed.path.scores, whole.path.scores, rtol=1e-6)
        np.testing.assert_allclose(resumed.fit.theta, whole.fit.theta, atol=1e-6)
        assert resumed.position.rounds <= whole.position.rounds + 6
    assert resumed.position.rounds == whole.position.rounds


def test_folds_that_ran_out_of_iterations_are_fitted_again_when_there_are_more(fit):
    short = fit(replace(SETTINGS, max_iter=1))
    assert "some folds did not converge at C = 0.001, 0.1, 10" in short.warnings[-1]
    resumed = fit(SETTINGS, start=short.position)
    assert not resumed.warnings
    np.testing.assert_allclose(resumed.path.scores, fit(SETTINGS).path.scores, rtol=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_that_some_fold_cannot_train_on_is_named(classes):
    labels = (np.arange(90) % (classes - 1)).astype(np.int32)
    labels[4] = classes - 1
    settings = Settings(1, 0, Cs=(0.1, 1), folds=3)
    search = tuning.Search.of(settings, ["no", "yes", "maybe"][-classes:])
    with (
        serving(Fleet(1, Faults())) as server,
        load_arrays(X, labels, classes, server.data, folds=FOLDS) as dataset,
        pytest.raises(InputError, match="fold 2 has no row of the class 'maybe'"),
    ):
        fit_model(server, dataset, settings, [], search=search)
