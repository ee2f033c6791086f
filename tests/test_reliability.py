import numpy as np
import pytest
from checks import assert_within
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import dolfinx_cvs as cvs
from dolfinx_cvs.statistics.fourth_moment import CubicNormal


def result_of(law, n=50_000, seed=1):
    return cvs.estimate(cvs.FunctionModel(lambda x: x[:, 0], [law]), moments=4, n=n, seed=seed)


@pytest.mark.parametrize(
    ("moments", "probability"),
    [((4.8832, 1.7852, 0.0188, 2.9354), 2.601e-3), ((4.8825, 1.7848, 0.0166, 2.9240), 2.563e-3)],
)
def test_published_values(moments, probability):
    mean, std, skewness, kurtosis = moments
    u = CubicNormal.fit(skewness, kurtosis).invert(np.array(-mean / std))
    assert special.ndtr(u) == pytest.approx(probability, rel=1e-3)


@given(
    st.floats(-1.2, 1.2), st.sampled_from([-0.6, -0.1, 0.0, 0.02, 0.5, 4.0]), st.floats(0.01, 0.99)
)
def test_every_branch_is_inverted_and_has_about_the_right_moments(skewness, excess, fraction):
    kurtosis = 3 + 4 * skewness**2 / 3 + excess  # the cubic term vanishes at zero excess
    cubic = CubicNormal.fit(skewness, kurtosis)
    low, high = np.clip(cubic.branch(), -6, 6)
    u = low + fraction * (high - low)
    assert cubic.invert(cubic(u)) == pytest.approx(u, abs=1e-6)
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    moments = [np.average(cubic(z) ** p, weights=weights) for p in (1, 2, 3, 4)]
    assert moments == pytest.approx([0, 1, skewness, kurtosis], rel=0.08, abs=0.01)


def test_the_polynomial_fails_as_often_as_it_should():
    result = cvs.estimate(cvs.problems.cubic_polynomial(), moments=4, n=2_000_000, seed=1)
    assert_within(result.skewness, 0.0188)
    assert_within(result.kurtosis, 2.9354)
    failure = cvs.failure_probability(result, 0.0, side="below")
    assert_within(failure, 2.601e-3)
    assert failure.value == pytest.approx(special.ndtr(-failure.reliability_index.value))
    assert failure.value + cvs.failure_probability(result, 0.0).value == pytest.approx(1)
    assert not failure.warnings


def test_a_curve_and_its_error_bar():
    thresholds = np.array([11.0, 13.0, 15.0])
    curves = [
        cvs.failure_probability(result_of(stats.norm(10, 2), 5000, seed), thresholds)
        for seed in range(100)
    ]
    values = np.array([curve.value for curve in curves])
    assert np.all(
        np.abs(values.mean(axis=0) - stats.norm(10, 2).sf(thresholds)) < 4 * stats.sem(values)
    )
    assert np.mean([curve.std_error for curve in curves], axis=0) == pytest.approx(
        values.std(axis=0), rel=0.25
    )
    low, high = curves[0].interval()
    assert np.all((low > 0) & (low < values[0]) & (values[0] < high))


@pytest.mark.parametrize(
    ("law", "threshold", "message"),
    [
        (stats.gamma(2), 8, "unreliable"),
        (stats.bernoulli(0.5), 0.5, "probability is NaN"),
        (stats.beta(4, 4), 2, "thresholds lie outside the range"),
    ],
)
def test_warnings(law, threshold, message):
    with pytest.warns(UserWarning, match=message):
        assert message in cvs.failure_probability(result_of(law), threshold).warnings[-1]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="moments=4"):
        cvs.failure_probability(cvs.aggregate(np.arange(9.0)), 1.0)
    with pytest.raises(ValueError, match="side must be"):
        cvs.failure_probability(result_of(stats.norm(), 50), 1.0, side="up")
