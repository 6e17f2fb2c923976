"""Every estimator keeps scikit-learn's conventions and the package's own."""

import inspect

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import mmlearn

CLASSES = [getattr(mmlearn, name) for name in mmlearn.__all__]


# Many checks draw labels at random, which no line separates.
@pytest.mark.filterwarnings("ignore:SigmoidSVC does not separate")
@parametrize_with_checks([cls() for cls in CLASSES])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("cls", CLASSES)
def test_a_bad_value_of_any_parameter_is_named(cls):
    for name in inspect.signature(cls).parameters:
        with pytest.raises(ValueError, match=f"'{name}' parameter of {cls.__name__}"):
            cls(**{name: object()}).fit([[0.0], [1.0]], [0, 1])


@pytest.mark.parametrize("cls", CLASSES)
def test_every_parameter_is_documented(cls):
    for name in inspect.signature(cls).parameters:
        assert f"{name} : " in cls.__doc__
