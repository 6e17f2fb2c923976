"""What every fit reports: results, warnings, `verbose` and scikit-learn's callbacks."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import mmlearn
from tests.assertions import assert_descends
from tests.common.cases import NAMES, make, sample, takes


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_history_descends_to_the_objective(name, n_classes):
    model = make(name).fit(*sample(name, n_classes=n_classes))
    history = model.objective_history_
    histories = history if isinstance(history, list) else [history]
    assert model.converged_ is True
    for each in histories:
        assert_descends(each)
    np.testing.assert_allclose([each[-1] for each in histories], model.objective_, rtol=1e-9)


def test_stopping_early_warns_the_caller_with_the_gap():
    X, y = sample("DistanceSVC")
    with pytest.warns(ConvergenceWarning, match=r"reached max_iter.*gap of \d") as caught:
        model = mmlearn.DistanceSVC(max_iter=1, tol=1e-12).fit(X, y)
    assert caught[0].filename == __file__
    assert not model.converged_


@pytest.mark.parametrize("name", [name for name in NAMES if takes(name, "verbose")])
def test_verbose_prints_progress_and_the_default_is_silent(name, capsys):
    make(name).fit(*sample(name))
    assert capsys.readouterr().out == ""
    make(name, verbose=1).fit(*sample(name))
    assert f"[{name}] " in capsys.readouterr().out


@pytest.fixture
def callback():
    return pytest.importorskip("sklearn.callback")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_scikit_learns_progress_bar(name, callback, capsys):
    model = make(name).set_callbacks(callback.ProgressBar()).fit(*sample(name, n_classes=3))
    shown = capsys.readouterr().out
    assert f"{name} - fit" in shown
    assert "100%" in shown
    assert pickle.loads(pickle.dumps(model)).converged_


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_progress_bar_reaches_the_fits_of_a_search(callback, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    search = GridSearchCV(mmlearn.DistanceSVC(), {"C": [0.1, 1]}, cv=2)
    search.set_callbacks(callback.ProgressBar()).fit(*sample("DistanceSVC"))
    assert "DistanceSVC - fit" in capsys.readouterr().out


def test_a_callback_can_stop_the_iterations(callback):
    class StopAtOnce(callback.FitCallback):
        def setup(self, estimator, context): ...

        def teardown(self, estimator, context): ...

        def on_fit_task_begin(self, estimator, context): ...

        def on_fit_task_end(self, estimator, context):
            return True

    model = mmlearn.DistanceSVC(tol=1e-12).set_callbacks(StopAtOnce())
    with pytest.warns(ConvergenceWarning, match="stopped by a callback"):
        assert np.max(model.fit(*sample("DistanceSVC")).n_iter_) == 1
