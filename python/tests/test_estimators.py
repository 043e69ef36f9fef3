"""`Regressor` and `Classifier`."""

import gc
import pickle
import shutil
from pathlib import Path

import dgp
import numpy as np
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "copies of a row are held out otherwise than one row"
}


@parametrize_with_checks([dgp.Regressor(), dgp.Classifier()], expected_failed_checks=lambda _: EXCEPTIONS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture
def X(homes):
    return homes.drop(columns="price")


def test_a_frame_is_taken_as_it_is_and_the_error_bars_hold(homes, X):
    model = dgp.Regressor().fit(X[:200], homes.price[:200])
    new, prices = X[200:], homes.price[200:].to_numpy()
    (mean, std), (lower, upper) = model.predict(new, return_std=True), model.predict_interval(new, 0.8)
    assert np.std(mean - prices) < 6 and 4 < std.mean() < 7
    assert 0.7 < np.mean((lower < prices) & (prices < upper)) < 0.9
    np.testing.assert_array_equal(model.predict(pl.from_pandas(new[new.columns[::-1]])), mean)
    np.testing.assert_array_equal(model.predict(new.to_numpy()), mean)
    with pytest.raises(dgp.InputError, match="area"):
        model.predict(new.drop(columns="area"))
    with pytest.raises(dgp.InputError, match="holds the target"):
        model.fit(homes, homes.price)


def test_options_survive_cloning_in_a_pipeline_on_other_processes(homes, X):
    scaler = make_column_transformer((StandardScaler(), ["area"]), remainder="passthrough")
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), dgp.Regressor(transform="log"))
    assert cross_val_score(pipeline, X, homes.price, cv=2, n_jobs=2).min() > 0.98
    clone(pipeline).fit(X, homes.price)[-1].save("logged")
    assert dgp.connect().sql("FROM model_info(logged)").to_polars()["transform"][0] == "log"


def test_a_pickle_outlives_the_models_folder(homes, X):
    model = dgp.Regressor().fit(X, homes.price)
    expected, pickled, folder = model.predict(X), pickle.dumps(model), model._model.folder
    del model
    gc.collect()
    assert not folder.exists()
    np.testing.assert_array_equal(pickle.loads(pickled).predict(X), expected)


def test_rows_without_weight_are_ignored(homes, X):
    is_spoilt = np.arange(len(X)) % 2 == 0
    model = dgp.Regressor().fit(X, homes.price + 500 * is_spoilt, sample_weight=~is_spoilt)
    assert model.score(X, homes.price) > 0.99


def test_a_saved_model_scores_in_sql_and_the_reverse(homes, X):
    db, model = dgp.connect("store"), dgp.Regressor().fit(X, homes.price)
    model.save("prices", "store")
    scored = db.sql("FROM predict(prices, new)", new=X).to_pandas()
    np.testing.assert_array_equal(scored.predicted_price, model.predict(X))
    with pytest.raises(dgp.InputError, match="replace=True"):
        model.save("prices", "store")
    model.save("prices", "store", replace=True)
    assert len(db.sql("FROM model_versions(prices)")) == 2

    db.sql("CREATE MODEL districts OPTIONS (target = 'district') AS FROM homes", homes=homes)
    scored, loaded = (
        db.sql("FROM predict(districts, homes)", homes=homes).to_pandas(),
        dgp.Classifier.load("districts", "store"),
    )
    assert list(loaded.predict(homes)) == list(scored.predicted_district)
    np.testing.assert_array_equal(
        loaded.predict_proba(homes)[:, 2], scored["predicted_district_probability_it's"]
    )
    with pytest.raises(dgp.InputError, match="dgp.Classifier"):
        dgp.Regressor.load("districts", "store")


def test_every_stored_format_loads_and_saves():
    shutil.copytree(Path(__file__).parents[2] / "tests/models/format-1", "old")
    db = dgp.connect("old")
    names = db.sql("SHOW MODELS").to_arrow().column(0).to_pylist()
    assert names
    for name in names:
        dgp.Regressor.load(name, "old").save(f"{name}_copy", "old")
        original, copy = (
            db.sql("FROM feature_info($model)", model=model) for model in [name, f"{name}_copy"]
        )
        assert original.to_arrow() == copy.to_arrow()


@pytest.mark.parametrize(
    "labels", [(False, True), (10, 9), (2.0, 1.0), ("a", "A"), ("1", "01"), ("NULL", "NA")]
)
def test_labels_keep_their_type_and_their_probabilities(labels):
    x = np.linspace(0, 1, 60)[:, None]
    y = np.array(labels)[(x[:, 0] > 0.5).astype(int)]
    model = dgp.Classifier().fit(x, y)
    assert model.predict([[0.1], [0.9]]).tolist() == list(labels)
    np.testing.assert_allclose(model.predict_proba(x).sum(axis=1), 1)


@pytest.mark.parametrize("label", ["", "a ", None])
def test_a_label_that_would_be_merged_or_dropped_is_refused(label):
    with pytest.raises(dgp.InputError, match="y has"):
        dgp.Classifier().fit(np.arange(30.0)[:, None], np.array(["a", "b", label] * 10, object))


def test_masked_values_are_missing():
    x = np.linspace(0, 1, 60)[:, None]
    model = dgp.Regressor().fit(x, x[:, 0])
    with pytest.warns(dgp.DgpWarning):
        assert model.predict(np.ma.masked_greater([[0.9]], 0.5)) == model.predict([[np.nan]])
    with pytest.raises(ValueError, match="NaN"):
        model.fit(x, np.ma.masked_greater(x[:, 0], 0.5))
