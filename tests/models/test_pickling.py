"""A pickle holds the versioned model file, and names nothing that a later release may move."""

import copy
import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from tests.helpers import workout_book
from zoctn_gpb import FractionalLinear, LGDBlend, ZOCTNGPBoost, load
from zoctn_gpb.models.file_columns import FileColumns

BOOK = workout_book(300)
X = BOOK[["ltv", "kind"]]


class UsersSubclass(FractionalLinear):
    """A user's subclass, with an option of its own."""

    def __init__(self, owner="risk"):
        super().__init__("tobit")
        self.owner = owner


def names_in_the_package(pickled):
    texts = [argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)]
    return {text for text in texts if text.startswith("zoctn_gpb")}


@pytest.mark.parametrize(
    "model",
    [ZOCTNGPBoost(n_estimators=5, period_effect=True), FractionalLinear(), LGDBlend(), UsersSubclass("audit")],
    ids=str,
)
def test_a_pickled_model_is_the_same_model(model, one_fold, tmp_path):
    model.fit(X, BOOK["lgd"], time=BOOK["year"], workout=BOOK["months"])
    model.file_columns_ = FileColumns("year", [])
    model.note = "approved"
    pickled = pickle.dumps(model)
    assert model.to_bytes() in pickled and names_in_the_package(pickled) == {"zoctn_gpb"}
    joblib.dump(model, tmp_path / "model")
    for restored in (pickle.loads(pickled), joblib.load(tmp_path / "model"), copy.deepcopy(model)):
        assert type(restored) is type(model) and vars(restored).keys() == vars(model).keys()
        assert (restored.get_params(), restored.note) == (model.get_params(), "approved")
        assert restored.file_columns_ == model.file_columns_
        np.testing.assert_array_equal(restored.predict(X, time=2008), model.predict(X, time=2008))


def test_a_search_holds_an_unfitted_model_too_and_options_that_no_file_can():
    model = ZOCTNGPBoost(n_estimators=3, engine="custom", random_state=np.random.RandomState(1))
    search = GridSearchCV(model, {"monotone_constraints": [{0: 1}]}, cv=2).fit(X, BOOK["final"])
    assert names_in_the_package(pickle.dumps(search)) == {"zoctn_gpb"}
    restored = pickle.loads(pickle.dumps(search))
    assert not hasattr(restored.estimator, "fitted_") and restored.best_estimator_.monotone_constraints == {0: 1}
    assert restored.estimator.random_state.rand() == model.random_state.rand()


def test_an_option_that_a_pickle_predates_gets_its_default():
    model = FractionalLinear("tobit")
    del model.interior
    assert pickle.loads(pickle.dumps(model)).get_params() == FractionalLinear("tobit").get_params()


def test_a_stored_pickle_opens():
    folder = Path(__file__).parents[1] / "stored" / "v3"
    model = pickle.loads((folder / "linear.pickle").read_bytes())
    assert model.scale == "covariates"
    np.testing.assert_array_equal(model.coef_, load(folder / "linear.zoctn").coef_)
