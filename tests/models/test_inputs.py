"""What users give to `fit` and `predict`, good and bad."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.helpers import field_data
from zoctn_gpb import FractionalBoost, FractionalLinear, LGDBlend, ZOCTNGPBoost, make_model
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.errors import DataWarning, FitWarning, InputError
from zoctn_gpb.inputs.geometry import _project

X, y, points, _ = field_data(500, sites=12, periods=3, sigma=0.3)
coords = pd.DataFrame(points, columns=["year", "lon", "lat"])


def small_model(**options):
    return ZOCTNGPBoost(**{"n_estimators": 8, "engine": "custom", **options})


class Squashed:
    """A mixin that maps y into [0, 1] and forecasts back, since scikit-learn's checks use any real y."""

    def fit(self, X, y, sample_weight=None):
        if y is not None:
            y = np.asarray(y)
            if y.size and y.dtype.kind != "c" and np.isfinite(y.astype(float)).all():
                self.low_ = y.min()
                self.width_ = np.ptp(y) or 1.0
                y = (y - self.low_) / self.width_
        return super().fit(X, y, sample_weight=sample_weight)

    def predict(self, X, coords=None):
        return super().predict(X) * self.width_ + self.low_


class SquashedBoost(Squashed, ZOCTNGPBoost):
    pass


class SquashedLinear(Squashed, FractionalLinear):
    pass


class SquashedHurdle(Squashed, FractionalBoost):
    pass


class SquashedBlend(Squashed, LGDBlend):
    pass


def expected_failures(model):
    return {
        "check_supervised_y_2d": "a one-column y is taken as it is, without a warning",
        "check_dtype_object": "a stray object is a TypeError that names its row, not in NumPy's words",
        "check_sample_weight_equivalence_on_dense_data": "it has more columns than rows, and trees count rows",
    }


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        SquashedBoost(n_estimators=30, engine="custom"),
        SquashedLinear("tobit"),
        SquashedHurdle("hurdle", n_estimators=30),
        SquashedBlend(),
    ],
    expected_failed_checks=expected_failures,
)
def test_check_estimator(estimator, check, monkeypatch, one_fold):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 30)  # the blend has no option for that
    check(estimator)


def test_coordinates_travel_through_a_pipeline_and_a_grid_search():
    frame = X.join(coords)
    search = GridSearchCV(small_model(coord_columns=["year", "lon", "lat"]), {"n_estimators": [1, 25]}, cv=2).fit(
        frame, y
    )
    assert search.best_params_ == {"n_estimators": 25} and search.best_estimator_.gp_ == "spatiotemporal"
    assert list(search.best_estimator_.feature_names_in_) == list(frame.columns)
    pipeline = make_pipeline(StandardScaler(), small_model(coord_columns=[4, 5])).fit(frame, y)
    assert pipeline[-1].gp_ == "spatial" and pipeline.score(frame, y) > 0.2


@pytest.mark.parametrize("make_estimator", [small_model, lambda: FractionalLinear(engine="custom")])
def test_every_form_of_the_same_data_gives_the_same_model(make_estimator):
    frame = X.assign(kind=np.where(X["u"] > 0, "a", "b"), n=(X["v"] * 3).round().where(X["w"] < 1), flag=X["v"] > 0)
    frame.loc[::7, "kind"] = None
    expected = make_estimator().fit(frame, y, coords).predict(frame, coords)
    dates = pd.to_datetime(coords["year"].astype(int).astype(str))
    forms = [
        (frame.convert_dtypes(), points),
        (frame.convert_dtypes(dtype_backend="pyarrow"), coords.convert_dtypes(dtype_backend="pyarrow")),
        (frame.astype({"kind": "category"}), (coords["year"], coords["lon"], points[:, 2])),
        (frame.astype(object), points.tolist()),
        (frame.set_axis([0, ("a", 1), "<b>", "", 2.5, "名"], axis=1), coords.assign(year=dates)),
        (frame, coords.assign(year=dates.dt.to_period("Y"))),
    ]
    for features, places in forms:
        np.testing.assert_allclose(
            make_estimator().fit(features, pd.Series(y), places).predict(features, places), expected, atol=1e-12
        )
    model = make_estimator().fit(frame, y, coords)
    np.testing.assert_array_equal(model.predict(frame.iloc[:, ::-1].assign(extra=1), coords.iloc[:, ::-1]), expected)
    np.testing.assert_array_equal(*(model.predict(frame.assign(kind=kind), coords) for kind in ("unseen", np.nan)))
    assert model.predict(frame[:0], coords[:0]).shape == (0,)


def test_projection_gives_kilometres():
    cities = _project(np.array([[-74.006, 40.713], [-118.244, 34.052]]), (-95.0, 38.0))
    assert np.linalg.norm(cities[0] - cities[1]) == pytest.approx(3936, rel=0.005)
    degrees, km = (small_model(projection=unit).fit(X, y, coords).gp_params_["space_range"] for unit in (None, "km"))
    assert km / degrees == pytest.approx(111, rel=0.05)


def with_value(values, at, value):
    values = pd.Series(values).astype(object if isinstance(value, str) else float)
    values[at] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": y * 100}, r"outside \[0, 1\] in \d+ rows.*divide by 100.*clip"),
        ({"y": with_value(y, 7, np.nan)}, "y is missing.*row 7"),
        ({"y": with_value(y, 7, np.inf)}, "infinite.*row 7"),
        ({"y": np.full(500, 0.3)}, "0.3 in every row"),
        ({"y": y[1:]}, "y has 499 rows but X has 500"),
        ({"y": pd.Series(y).sort_values()}, "index of y differs"),
        ({"coords": coords[::-1]}, "index of coords differs"),
        ({"coords": coords.assign(lon=with_value(coords["lon"], 3, np.nan))}, "'lon' is missing.*row 3"),
        ({"coords": coords[["lon", "lat", "year"]]}, "'year' looks like time, which must come first"),
        ({"coords": points[:, [1, 2, 0]]}, "must come first"),
        ({"coords": points[:, [1, 0, 2]] - [0, 2000, 0]}, "must come first"),
        ({"coords": coords["year"]}, r"\(x, y\) or \(time, x, y\)"),
        ({"sample_weight": with_value(np.ones(500), 2, -1)}, "negative.*row 2"),
        ({"sample_weight": with_value(np.ones(500), 2, np.nan)}, "sample_weight is missing.*row 2"),
        ({"X": X.assign(u=with_value(X["u"], 5, np.inf))}, "'u' is infinite.*row 5"),
        ({"X": X.assign(u=with_value(X["u"], 5, "tbc"))}, "'u' is not a number.*row 5: 'tbc'"),
        ({"X": X.assign(id=[f"L{i}" for i in range(500)])}, "'id' has 500 different values"),
        ({"X": X.set_axis(["u", "u", "w"], axis=1)}, "More than one column is named 'u'"),
        ({"eval_set": (X, y)}, "needs coords"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(InputError, match=message):
        small_model().fit(**{"X": X, "y": y, "coords": coords, **arguments})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_estimator": 3}, "Did you mean 'n_estimators'"),
        ({"gp": "spacial"}, "Did you mean 'spatial'"),
        ({"likelihood": "tobbit"}, "Did you mean 'tobit'"),
        ({"learning_rate": 10}, "diverges"),
        ({"n_estimators": 2.5}, "whole number"),
        ({"tree_params": {"max_bins_": 3}}, "Did you mean 'max_bin'"),
        ({"tree_params": {"eta": 0.1}}, "own option learning_rate"),
        ({"tree_params": {"linear_tree": True}}, "cannot be honoured"),
        ({"tree_params": {"max_bin": -5}}, "LightGBM.*max_bin"),
        ({"monotone_constraints": {"uu": 1}}, "Did you mean 'u'"),
        ({"kernel_params": {"range": 1}}, "kernel parameter 'range'"),
        ({"kernel_params": {"time_range": 1}, "gp": "spatial"}, "no time_range"),
        ({"scale_features": ["u"]}, "needs scale='covariates'"),
        ({"scale": "covariates", "scale_features": ["u"], "monotone_constraints": {"u": 1}}, "stay monotone"),
        ({"interior": "spline", "likelihood": "tobit"}, "needs likelihood='zoctn'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        FractionalBoost(**options).fit(X, y, coords)


def test_bad_input_at_prediction():
    model = small_model().fit(X, y, coords)
    with pytest.raises(InputError, match="feature column 'v' is not in the data"):
        model.predict(X.drop(columns="v"), coords)
    with pytest.raises(InputError, match="needs coords with the columns 'year', 'lon', 'lat'"):
        model.predict(X)
    with pytest.raises(InputError, match="fitted on years or dates"):
        model.predict(X, coords.assign(year=3))
    with pytest.raises(InputError, match="Did you mean 'boost_spatial'"):
        make_model("boost_spacial")


def test_simpler_models_and_weak_data_warn(capsys):
    with pytest.warns(FitWarning, match="one period"):
        assert small_model().fit(X, y, coords.assign(year=2000)).gp_ == "spatial"
    with pytest.warns(FitWarning, match="one site"):
        assert small_model().fit(X, y, coords.assign(lon=1.5, lat=2.5)).gp_params_ == {}
    with pytest.warns(DataWarning, match="no zeros.*weakly identified"):
        small_model().fit(X[y > 0], y[y > 0])
    with pytest.warns(FitWarning, match="Only 0 of 8 trees"):
        small_model(min_data_in_leaf=400).fit(X, y)
    assert capsys.readouterr() == ("", "")
    small_model(verbose=True).fit(X, y)
    assert "8/8" in capsys.readouterr().err
