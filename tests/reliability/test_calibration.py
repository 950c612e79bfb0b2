"""Every p-value rejects about 5% of healthy data at 0.05, and the tests and intervals do their job."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from streamd.reliability import change, count, fit, laws, rate_change
from streamd.reliability.heteroskedasticity import classic_tests, heteroskedasticity_index
from streamd.reliability.linearity import healthy_statistics, linearity
from streamd.reliability.segments import fit_curve


def randoms(runs):
    return (np.random.default_rng([5, run]) for run in range(runs))


def assert_about_five_percent(p_values):
    """Within three standard errors of these runs and of the simulation behind the p-value."""
    error = np.sqrt(0.05 * 0.95 * (1 / len(p_values) + 1 / 5000))
    assert np.mean(np.array(p_values) <= 0.05) == approx(0.05, abs=3 * error)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mtbf": 700},
        {"ratio": 2},
        {"ratio": 2, "mtbf": 700},
        {"model": "linear"},
        {"model": "quadratic", "mtbf": 700},
        {"model": "ceiling"},
        {"detector": "estimate"},
        {"detector": "estimate", "model": "linear"},
        {"detector": "gap"},
        {"detector": "gap", "mtbf": 700},
    ],
    ids=str,
)
def test_change(options, monkeypatch):
    monkeypatch.setattr(rate_change, "_rise", lambda *_: (None,) * 3)  # slow, and no part of the p-value
    runs = 200 if "model" in options and "detector" not in options else 800
    assert_about_five_percent([change(r.exponential(700, 30), **options).p_value for r in randoms(runs)])
    risen = np.random.default_rng(0).exponential([700] * 25 + [70] * 25)
    assert change(risen, **options).changed


def test_change_in_a_log_that_ends_on_a_date():
    gaps = (np.diff(np.sort(r.uniform(0, 1000, 25)), prepend=0, append=1000) for r in randoms(1000))
    assert_about_five_percent([change(each[:-1], running=each[-1]).p_value for each in gaps])


def test_the_intervals_of_a_step_cover_the_truth():
    results = [change(r.exponential([100] * 30 + [20] * 30)) for r in randoms(400)]
    assert np.mean([each.rate_ratio_interval[0] <= 5 <= each.rate_ratio_interval[1] for each in results]) >= 0.9
    assert np.mean([each.index_interval[0] <= 31 <= each.index_interval[1] for each in results]) >= 0.93


@pytest.mark.parametrize(
    ("model", "power", "growth", "top"),
    [("linear", 1, 40, np.inf), ("quadratic", 2, 200, np.inf), ("ceiling", 1, 200, 10)],
)
def test_a_rising_hazard_is_estimated(model, power, growth, top):
    random, ages = np.random.default_rng(1), np.linspace(0, 5, 50_000)
    cumulated = np.cumsum(np.minimum(1 + growth * ages**power, top)) * ages[1]
    hours = 100 * np.append(random.exponential(size=60), np.interp(random.exponential(size=90), cumulated, ages))
    result = change(hours, model=model)
    assert result.index == approx(61, abs=4)
    assert result.growth_interval[0] < growth / 100 ** (power + 1) < result.growth_interval[1] < 10 * result.growth
    assert result.ceiling == (approx(top / 100, rel=0.4) if model == "ceiling" else None)


LIVES = {
    "exponential": stats.expon(scale=90),
    "weibull": stats.weibull_min(2.5, scale=90),
    "lognormal": stats.lognorm(0.7, scale=70),
}


@pytest.mark.parametrize("longest_watch", [np.inf, 400], ids=["complete", "censored"])
@pytest.mark.parametrize("name", LIVES)
def test_goodness_of_fit(name, longest_watch):
    chances = []
    for random in randoms(300):
        lives, watched = LIVES[name].rvs(30, random_state=random), random.random(30) * longest_watch
        ended, running = lives[lives <= watched], watched[lives > watched]
        chances.append(laws.goodness_of_fit(name, laws.fitted(name, ended, running), ended, running))
    assert_about_five_percent(chances)


@pytest.mark.parametrize("name", LIVES)
def test_the_true_law_is_chosen_and_censoring_agrees_with_scipy(name):
    lives = LIVES[name].rvs(500, random_state=0)
    result = fit(lives[lives <= 120], censored=[120] * (lives > 120).sum())
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(np.minimum(lives, 120), lives > 120), floc=0
    )
    assert result.best == name
    assert (result.weibull.shape, result.weibull.scale) == approx((shape, scale), rel=1e-3)
    assert getattr(result, name).mean == approx(LIVES[name].mean(), rel=0.1)


def test_the_tests_of_a_trend(monkeypatch):
    x, chances = np.arange(40.0), {}
    healthy = healthy_statistics(x)
    monkeypatch.setattr("streamd.reliability.linearity.healthy_statistics", lambda _: healthy)  # the same every time
    for random in randoms(600):
        y = 50 + x + random.standard_normal(40)
        line = fit_curve(x, y, "line")
        found = classic_tests(x, y, line) | {"index": heteroskedasticity_index(x, y, line).p_value}
        for name, chance in (found | {"linearity": linearity(x, y).p_value}).items():
            chances.setdefault(name, []).append(chance)
    for each in chances.values():
        assert_about_five_percent(each)
    growing = 10 + x + (1 + x) * np.random.default_rng(0).standard_normal(40) / 10
    assert max(classic_tests(x, growing, fit_curve(x, growing, "line")).values()) < 0.05
    assert linearity(x, growing + (x - 20) ** 2 / 10).p_value < 0.05


def test_count():
    random = np.random.default_rng(0)
    counts = random.poisson(stats.truncnorm(-4, np.inf, 200, 50).rvs(20_000, random_state=random))
    chances = {each: count(each, 200, 50).p_value for each in range(270, 305)}
    assert_about_five_percent([chances[min(max(each, 270), 304)] for each in counts])
