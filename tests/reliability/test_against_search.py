"""Every fit against an independent search of its likelihood, and every interval against simulated coverage."""

import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

from streamd.reliability import chain, chain_survival, change, design, fit, laws
from streamd.reliability.heteroskedasticity import heteroskedasticity_index
from streamd.reliability.lives import _availability, _quantiles, plotting_positions
from streamd.reliability.segments import SHAPES, fit_curve

DENSITIES = {
    "exponential": lambda scale, _: (stats.expon, (0, np.exp(scale))),
    "weibull": lambda scale, shape: (stats.weibull_min, (np.exp(shape), 0, np.exp(scale))),
    "lognormal": lambda scale, shape: (stats.lognorm, (np.exp(shape), 0, np.exp(scale))),
}


@st.composite
def logs(draw):
    """Lives of any scale, from none of them still running to nearly all."""
    random, count = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from([6, 30, 400]))
    scale = draw(st.sampled_from([1e-3, 1, 1e7]))
    lives = scale * random.weibull(draw(st.sampled_from([0.5, 1, 6])), count)
    watched = np.quantile(lives, draw(st.sampled_from([0.02, 0.5, 1]))) * random.uniform(
        1, draw(st.sampled_from([1, 2])), count
    )
    assume((lives <= watched).sum() >= 3)
    return lives[lives <= watched], watched[lives > watched]


@settings(max_examples=25)
@given(logs(), st.sampled_from(list(DENSITIES)))
def test_no_search_finds_a_likelier_law(log, name):
    ended, running = log

    def cost(point):
        family, parameters = DENSITIES[name](*point)
        return -family.logpdf(ended, *parameters).sum() - family.logsf(running, *parameters).sum()

    found = optimize.minimize(cost, [np.log(ended.max()), 0.1], method="Nelder-Mead")
    law = laws.fitted(name, ended, running)
    assert -law.logpdf(ended).sum() - law.logsf(running).sum() == approx(found.fun, abs=1e-3)


@settings(max_examples=60)
@given(logs())
def test_a_larger_share_never_fails_sooner(log):
    rows = [
        dataclasses.astuple(each) for each in _quantiles(*plotting_positions(*log), [0.01, 0.5, 0.9, 0.99, 0.999], None)
    ]
    assert not (np.diff(np.array(rows, float), axis=0) < 0).any()


def test_rank_regression_and_the_mission_follow_the_true_law():
    lives = 50 * np.random.default_rng(0).weibull(2, 2000)
    result = fit(lives[lives < 60], censored=[60] * (lives >= 60).sum(), mission=25, probabilities=[0.5])
    ranked = result.weibull_rank_regression
    assert (ranked.shape, ranked.scale) == approx((2, 50), rel=0.05)
    assert (ranked.reliability, result.weibull.reliability) == approx([np.exp(-0.25)] * 2, abs=0.02)


@pytest.mark.parametrize(("failures", "repairs"), [(4, 4), (30, 5), (5, 30)])
def test_the_interval_of_the_availability_covers_it(failures, repairs):
    random = np.random.default_rng(0)
    found = [
        _availability(random.exponential(90, failures).mean(), failures, random.exponential(10, repairs))
        for _ in range(400)
    ]
    below, above = (
        np.mean([each.interval[0] > 0.9 for each in found]),
        np.mean([each.interval[1] < 0.9 for each in found]),
    )
    assert (below, above) == approx((0.025, 0.025), abs=0.022)


def test_the_interval_of_a_growing_hazard_covers_it():
    covered = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        worn = (np.sqrt(1 + 80 * random.exponential(size=30)) - 1) / 40  # under the hazard 1 + 40 t
        low, high = change(np.append(random.exponential(size=30), worn), model="linear", mtbf=1).growth_interval
        covered.append(low <= 40 <= high)
    assert np.mean(covered) >= 0.85


def test_the_error_of_the_heteroskedasticity_index_is_its_scatter():
    x, scores = np.linspace(1, 3, 150), []
    for seed in range(150):
        y = 10 * x + 0.1 * x**1.5 * np.random.default_rng(seed).standard_normal(len(x))
        index = heteroskedasticity_index(x, y, fit_curve(x, y, "line"))
        scores.append((index.value - 3) / index.standard_error)
    assert (np.mean(scores), np.std(scores)) == approx((0, 1), abs=0.2)


@pytest.mark.parametrize("shape", [shape for shape, (_, hinge) in SHAPES.items() if hinge])
def test_no_other_join_fits_better(shape):
    x = np.arange(40.0)
    for seed in range(3):
        y = np.abs(x - 13) ** 1.3 + 3 * np.random.default_rng(seed).standard_normal(40)
        searched = min(fit_curve(x, y, shape, join).squares for join in np.linspace(1, 38, 300))
        assert fit_curve(x, y, shape).squares <= searched * (1 + 1e-6)


def test_a_chain_agrees_with_drawing_its_stages():
    stages = [stats.gamma(400, scale=1 / 430), stats.weibull_min(30, scale=0.97), stats.uniform(0.9, 0.1)]
    products = np.prod([each.rvs(200_000, random_state=seed) for seed, each in enumerate(stages)], axis=0)
    assert chain(stages, 0.8) == approx(np.mean(products > 0.8), abs=0.004)


def test_a_wearing_chain_agrees_with_drawing_its_wear():
    steps = np.random.default_rng(0).normal(0.001, 0.5 * np.sqrt(0.001), (4000, 800))  # in units of its margin and life
    (found,) = chain_survival([0.9], [1e-4], [0.5], 0.8, [800])
    assert found.dm == approx(np.mean(steps.sum(axis=1) < 1), abs=0.025)
    assert found.dn == approx(np.mean(steps.cumsum(axis=1).max(axis=1) < 1), abs=0.025)


def test_walds_test_keeps_within_its_designed_errors():
    planned, gaps = design(0.05, 0.1, 2), np.random.default_rng(0).exponential(size=(4000, 200))
    for rate, most in ((1, 0.05), (2, 0.1)):
        sums = np.cumsum(np.log(2) - gaps / rate, axis=1)
        first = ((sums >= planned.alarm_threshold) | (sums <= planned.accept_threshold)).argmax(axis=1)
        wrong = (sums[np.arange(len(sums)), first] > 0) == (rate == 1)
        assert most / 3 < wrong.mean() < most * 1.1
