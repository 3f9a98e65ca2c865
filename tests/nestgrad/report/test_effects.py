import numpy as np
import pandas as pd
import patsy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from nestcore.records.run import read_run
from nestdata.model import Model, load_model
from nestgrad.report.canvas import inline_svg
from nestgrad.report.effects import draw_effect, stored_covariances, term_effects
from tests.nestdata.reading import open_data
from tests.support import nestgrad


def table(rows=400):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=rows), "z": random.uniform(1, 9, rows)})
    return frame.assign(a=random.choice([*"pq"], rows), y=np.sin(frame.x) + random.normal(size=rows))


def test_curves_and_their_bands_are_the_contrasts_of_statsmodels(tmp_path):
    frame, terms = table(), "a + a:bs(x, df=4) + np.log(z)"
    frame.to_parquet(tmp_path / "data")
    options = ["--family", "gaussian", "--C", "inf", "--standard-errors", "--formula", f"y ~ {terms}"]
    nestgrad("train", tmp_path / "data", "--out", tmp_path / "run", *options)
    covariances = stored_covariances(read_run(tmp_path / "run"))
    levels, splines, logarithm = term_effects(load_model(tmp_path / "run"), covariances)

    theirs, info = smf.ols(f"y ~ {terms}", frame).fit(), patsy.dmatrix(terms, frame).design_info
    assert [one.name for one in levels.shown] == ["p (reference)", "q"]
    assert_allclose(levels.shown[1].margins, 1.959964 * theirs.bse["a[T.q]"], rtol=1e-6)
    for effect, line, level in ((splines, 0, "p"), (splines, 1, "q"), (logarithm, 0, "p")):
        points = np.append(effect.grid, frame[effect.column].mean())
        rows = pd.DataFrame({"x": 0.0, "z": 1.0, "a": level, effect.column: points})
        (matrix,) = patsy.build_design_matrices([info], rows)
        contrasts = theirs.t_test(matrix[:-1] - matrix[-1])
        assert_allclose(effect.shown[line].values, contrasts.effect, atol=1e-6)
        assert_allclose(effect.shown[line].margins, 1.959964 * contrasts.sd, rtol=1e-6)


def test_many_levels_several_classes_and_gaps_in_a_curve_are_drawn(tmp_path):
    frame = table().assign(a=[f"<b>${k % 40}$" for k in range(400)], y=np.arange(400) % 3, k=[-1, 1] * 200)
    encoding = open_data(tmp_path, frame.to_csv(index=False), formula="y ~ a + x:z + I(1 / k)").encoding
    coef = np.arange(3.0 * encoding.n_features).reshape(3, -1)
    effects = levels, product, inverse = list(term_effects(Model(encoding, coef, np.zeros(3)), {}))
    assert (len(levels.shown), levels.total) == (16, 120)
    assert levels.shown[-1].values == coef[2, 39]
    assert [one.name for one in product.shown[:2]] == [
        f"0, z = {end:.3g}" for end in frame.z.agg(["min", "max"])
    ]
    assert np.flatnonzero(np.isnan(inverse.shown[0].values)).tolist() == [50]
    drawn = "".join(inline_svg(draw_effect(effect)) for effect in effects)
    assert "&lt;b&gt;$9$, 2" in drawn
    assert "16 of 120 shown" in drawn
