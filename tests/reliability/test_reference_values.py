"""Published worked examples, whose values were recomputed independently."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from statsmodels.stats import diagnostic

from streamd.reliability import chain, chain_survival, change, count, design, fit, trend
from streamd.reliability.hazards import neyman_pearson
from streamd.reliability.heteroskedasticity import classic_tests, heteroskedasticity_index
from streamd.reliability.linearity import healthy_statistics, published_critical_value
from streamd.reliability.segments import fit_curve, vertex
from streamd.reliability.stages import stage

TABLES = json.loads(Path(__file__).with_name("published.json").read_text())


def test_the_wald_design():
    result = design(0.01, 0.02, 2)
    assert (result.alarm_threshold, result.accept_threshold) == approx((4.585, -3.902), abs=5e-4)
    assert (result.mean_failures_healthy, result.mean_failures_changed) == approx((12.44, 22.86), abs=5e-3)
    assert 24 + result.mean_failures_changed == approx(46.9, abs=0.05)
    accepted = {point.true_ratio: point.accept_probability for point in result.operating_characteristic}
    assert (accepted[1], accepted[2]) == approx((0.99, 0.02))
    assert sorted(accepted.values(), reverse=True) == list(accepted.values())


def first_alarms(runs, change_at, longest):
    """The failure at which the designed test, with restart, first alarms in each run."""
    plan, random, sums, alarms = design(0.01, 0.02, 2), np.random.default_rng(0), np.zeros(runs), []
    for failure in range(1, longest):
        sums += math.log(2) - random.exponential(0.5 if failure >= change_at else 1, len(sums))
        alarms += [failure] * int((sums >= plan.alarm_threshold).sum())
        sums = np.where(sums <= plan.accept_threshold, 0, sums)[sums < plan.alarm_threshold]
    assert not len(sums)
    return alarms


def test_the_wald_test_with_restart():
    assert np.mean(first_alarms(40_000, 25, 500)) == approx(51.6, abs=0.6)
    # Quoted as "about 2,100"; 40,000 runs give 1,970.
    assert np.mean(first_alarms(3000, math.inf, 30_000)) == approx(2100, rel=0.1)


def test_the_drifting_parameter():
    t, y = np.arange(1.0, 31), np.array(TABLES["drifting_parameter"])
    result = trend(t, y)
    line, parabola, joined = (result.fits[shape] for shape in ("line", "parabola", "two_lines"))
    assert (*line.coefficients, line.squares) == approx((213.999, 0.7005, 2542.4), rel=1e-4)
    assert (*parabola.coefficients, parabola.squares) == approx((224.990, -1.3602, 0.06647, 1949.2), rel=1e-4)
    joins = [9, 12, 15, 18, 21]
    squares = [fit_curve(t, y, "two_lines", join).squares for join in joins]
    assert squares == approx([2217.6, 2002.8, 1946.9, 1895.9, 2028.9], abs=0.05)
    assert vertex(joins, squares) == approx(16.45, abs=0.005)
    assert (joined.join, joined.squares) == approx((17.0, 1869.5), abs=0.05)
    assert heteroskedasticity_index(t, y, fit_curve(t, y, "two_lines", vertex(joins, squares))).grid_value == approx(
        2.95, abs=0.005
    )


def test_the_neyman_pearson_statistic():
    random = np.random.default_rng(0)
    healthy = np.append(random.exponential(size=(200_000, 50)), np.zeros((200_000, 1)), axis=1)
    changed = healthy / np.where(np.arange(1, 52) >= 25, 2, 1)
    at = neyman_pearson(changed, 2)[:, np.array([3, 10, 17, 25, 33, 40, 50]) - 1]
    assert at.mean(axis=0) == approx([-1.73, 0.42, 2.57, 5.02, 3.48, 2.12, 0.19], abs=0.03)
    assert at.var(axis=0) == approx([28.5, 21.5, 14.5, 6.5, 4.5, 2.75, 0.25], rel=0.02)
    quiet = neyman_pearson(healthy, 2)[:, :50]
    threshold = stats.norm.ppf(0.1, at[:, 3].mean(), at[:, 3].std())
    assert threshold == approx(1.754, abs=0.02)
    assert stats.norm.sf(threshold, quiet[:, 24].mean(), quiet[:, 24].std()) == approx(0.028, abs=0.001)
    assert np.mean(quiet.max(axis=1) > 1.754) == approx(0.137, abs=0.005)


def test_the_estimates_of_a_step():
    hours = np.array(TABLES["stepped_failure_hours"])
    result = change(hours)
    k = result.index
    assert result.index_interval[0] <= 15 <= result.index_interval[1]
    assert result.rate_before == approx((k - 1) / hours[: k - 1].sum())
    assert result.rate_ratio == approx((30 - k + 1) / (result.rate_before * hours[k - 1 :].sum()))
    assert result.rate_ratio_interval[0] < 2 < result.rate_ratio_interval[1]


def test_the_pump():
    result = fit(TABLES["pump_hours"], mission=1.2)
    ranked = result.weibull_rank_regression
    assert (ranked.shape, ranked.scale) == approx((1.559, 117.9), rel=4e-4)
    assert ranked.reliability == approx(0.9992, abs=5e-5)
    assert (result.best, result.weibull.shape, result.weibull.scale) == (
        "weibull",
        approx(2.245, abs=5e-4),
        approx(112.5, abs=0.05),
    )


def test_the_turbine():
    result = fit(TABLES["turbine_hours_between_failures"], repairs=TABLES["turbine_repair_hours"], join=5039)
    available = result.availability
    assert (available.mtbf, available.mttr) == approx((3028.3, 78.4), abs=0.05)
    assert (available.value, *available.interval) == approx((0.9748, 0.9604, 0.9840), abs=5e-5)
    for name, hours in {
        "lognormal": [11301, 60929, 208828],
        "lognormal_joined": [7389, 17348, 32378],
        "exponential": [8132, 16832, 25533],
        "exponential_joined": [8072, 19875, 31679],
    }.items():
        assert [getattr(quantile, name) for quantile in result.quantiles] == approx(hours, abs=0.6)


@pytest.mark.parametrize(
    ("points", "probability", "published", "true"),
    [(20, 0.95, 6.084, 5.76), (44, 0.99, 13.229, 10.75), (100, 0.95, 12.56, 14.96)],
)
def test_the_critical_values_of_the_linearity_test(points, probability, published, true):
    assert published_critical_value(points, probability) == approx(published, rel=4e-4)
    assert np.quantile(healthy_statistics(np.arange(float(points))), probability) == approx(true, rel=0.03)


def test_segmented_regression():
    wind, current = (np.array(TABLES["turbine_current"][name]) for name in ("wind", "current"))
    two = fit_curve(wind, current, "two_parabolas", 4.266)
    assert two.coefficients == approx((-3.428, 1.951, -0.195, 0.174), abs=1e-3)
    curves = [fit_curve(wind, current, "line"), fit_curve(wind, current, "parabola")]
    assert [curve.residual_sd for curve in curves] == approx([0.236, 0.123], abs=5e-4)
    running_into_a_line = fit_curve(wind, current, "parabola_then_line", 5.782)
    assert (two.residual_sd, running_into_a_line.residual_sd) == approx((0.0946, 0.1033), abs=5e-5)
    assert trend(wind, current).fits["two_parabolas"].squares <= two.squares


def test_counts_with_uncertain_hours():
    seven, eight = count(7, 3, 1), count(8, 3, 1)
    assert (seven.p_value, eight.p_value) == approx((0.0560, 0.0258), abs=5e-5)
    assert (seven.poisson_p_value, eight.poisson_p_value) == approx((0.0335, 0.0119), abs=5e-5)
    assert (seven.above_norm, eight.above_norm, eight.false_alarm_probability) == (False, True, eight.p_value)
    assert count(7, 3).miss_probability == approx(stats.poisson.cdf(6, 6))


def test_stages_in_series():
    z = 2 * math.sqrt(1.1 * 1.05 * 0.3)
    exponential = chain(["exponential:1.1", "exponential:1.05"], 0.3)
    assert exponential == approx(0.53025, abs=5e-6) and exponential == approx(z * special.k1(z))
    assert chain(["gamma:400,430", "gamma:600,630"], 0.82) == approx(0.87766, abs=5e-6)
    lognormals = ["lognormal:-0.05,0.02", "lognormal:-0.1,0.05", "lognormal:0,0.03", "lognormal:0,0.04"]
    assert chain(lognormals, 0.75) == approx(
        stats.norm.sf(math.log(0.75), -0.15, math.hypot(0.02, 0.05, 0.03, 0.04)), abs=1e-5
    )


@pytest.mark.parametrize(
    "law",
    ["normal:0.3,1", "truncated_normal:0.9,0.2,0,1", "weibull:8,0.9", "rayleigh:0.7", "uniform:0.6,1", "gamma:0.5,1"],
)
def test_every_law_agrees_with_simulation(law):
    stages, random = [law, law, "normal:0.95,0.001"], np.random.default_rng(0)
    products = math.prod(stage(each).rvs(200_000, random_state=random) for each in stages)
    assert chain(stages, 0.6) == approx(np.mean(products > 0.6), abs=0.004)


def test_wear_follows_the_dm_and_dn_formulas():
    (point,) = chain_survival([0.95, 0.93], [1e-5, 2e-5], [0.5, 0.8], 0.8, [2000])
    margin, worn, variation = 0.95 * 0.93 - 0.8, 3e-5 * 2000, math.hypot(0.5e-5, 1.6e-5) / 3e-5
    spread = variation * math.sqrt(worn * margin)
    assert point.dm == approx(special.ndtr((margin - worn) / spread))
    assert point.dn == approx(point.dm - math.exp(2 / variation**2) * special.ndtr(-(margin + worn) / spread))


@pytest.mark.parametrize("seed", range(12))
def test_the_classic_tests_agree_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(1, 9, size := rng.integers(8, 200))).round(seed % 3)
    y = 3 * x + rng.normal(size=size) * x ** rng.uniform(-1, 1)
    line = fit_curve(x, y, "line")
    residuals, terms = y - line(x), np.column_stack([np.ones(size), x])
    halves = diagnostic.het_goldfeldquandt(residuals, terms, alternative="two-sided", result_object=True)
    expected = {
        "white": diagnostic.het_white(residuals, terms)[3],
        "goldfeld_quandt": halves[1],
        "breusch_pagan": diagnostic.het_breuschpagan(residuals, terms)[3],
        "glejser": stats.linregress(x, np.abs(residuals)).pvalue,
    }
    assert classic_tests(x, y, line) == approx(expected, rel=1e-6)
