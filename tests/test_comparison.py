import math
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import slcore as sl
from slcore import cache

SHEWHART = sl.SumRule(3, term=lambda z: max(z, 0) ** 40, windows=[1])  # all but the largest z is negligible
LARGEST = sl.CustomRule(3, statistic=lambda rows: rows.max(axis=1))
NORMAL = sl.Generated(lambda rng, length: rng.standard_normal((length, 3)))


@pytest.mark.parametrize("source", [None, sl.Generated(lambda rng, length: rng.standard_t(3, (length, 3)))])
def test_thresholds_and_delays_match_a_closed_form(source):
    law = stats.t(3) if source else stats.norm()
    result = sl.compare({"max": LARGEST}, arl=50, after=1.5, trials=300, delay_trials=600, source=source)
    exact, found = law.ppf((1 - 1 / 50) ** (1 / 3)), result.calibrations["max"]
    assert abs(found.threshold - exact) < 4 * found.se and result.affected == (1, 3)
    for row in result.rows:
        quiet = law.cdf(exact - 1.5) ** row["affected"] * law.cdf(exact) ** (3 - row["affected"])
        assert abs(row["delay"] - 1 / (1 - quiet)) < 4 * row["se"] < 0.5 * row["delay"]


def test_it_shows_as_a_frame_a_table_and_a_plot_with_labels_as_text():
    matplotlib.use("agg")
    rules = {"<b>$x^$": sl.Mei(3), "_mine": sl.Mei(3, delta=2), "SL(1.0)": sl.SparsityLikelihood(3)}
    result = sl.compare(rules, arl=40, affected=np.array([1, 2]), trials=40)
    assert list(pd.DataFrame(result.rows)) == ["rule", "affected", "threshold", "delay", "se"]
    assert repr(result).splitlines()[2].startswith("<b>$x^$") and "<b>" not in result._repr_html_()
    figure = result.plot()
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().get_texts()) == 3
    assert len({container.lines[0].get_color() for container in figure.axes[0].containers}) == 3
    matplotlib.pyplot.close(figure)


def test_a_rule_that_cannot_have_the_arl_is_pointed_out():
    with pytest.warns(UserWarning, match="count has an ARL of"):
        sl.compare({"count": sl.SumRule(3, term=lambda z: z > 1, windows=[1])}, arl=20, trials=50)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rules": [sl.Mei(3)]}, "dictionary"),
        ({"rules": {"a": sl.Mei(3), "b": "Mei"}}, "stopping rule"),
        ({"rules": {"a": sl.Mei(3), "b": sl.Mei(4)}}, "same number of streams"),
        ({"affected": [1, 4]}, "only 3 streams"),
        ({"affected": []}, "affected is empty"),
        ({"after": {"b": 1}}, "no entry for 'a'"),
        ({"after": [1, 2], "affected": 3}, "after has 2 values"),
        ({"source": np.zeros((9, 3))}, "source must be"),
        ({"source": sl.Generated(lambda rng, length: rng.random((length, 2)))}, "shape"),
        ({"source": sl.Generated(lambda rng, length: rng.random((9, 3)))}, "must return 200 rows"),
        (
            {"source": sl.Generated(lambda rng, length: np.random.default_rng().random((length, 3)))},
            "from rng",
        ),
        (
            {"source": sl.Generated(lambda rng, length: np.random.default_rng(1).random((length, 3)))},
            "from rng",
        ),
    ],
)
def test_mistakes_are_named_before_any_simulation(arguments, message, monkeypatch):
    monkeypatch.setattr("slcore.comparison.calibrate", None)
    with pytest.raises((ValueError, TypeError), match=message):
        sl.compare(**{"rules": {"a": sl.Mei(3)}} | arguments)


def test_shifts_that_would_be_ignored_are_warned_of_even_from_the_cache(tmp_path):
    cache.use(tmp_path)
    try:
        for _ in range(2):
            with pytest.warns(UserWarning, match="only the first 5 are affected"):
                found = sl.delay(sl.Mei(8), 9, after=[1, 2, 3, 2, 1, 9, 9, 9], trials=20)
        with warnings.catch_warnings(action="error"):
            assert found == sl.delay(sl.Mei(8), 9, 5, after=[1, 2, 3, 2, 1], trials=20)
            assert found == sl.delay(sl.Mei(8), 9, 5, after=[1, 2, 3, 2, 1, 0, 0, 0], trials=20)
    finally:
        cache.disable()


def test_earlier_calibrations_are_used_again_until_their_rule_is_edited():
    factor = np.ones(1)
    rules = {"max": sl.CustomRule(3, statistic=lambda rows: factor * rows.max(axis=1))}
    settings = {"arl": 30, "affected": 1, "trials": 30, "delay_trials": 5}
    first = sl.compare(rules, **settings).calibrations
    assert sl.compare(rules, after=2, calibrations=first, **settings).calibrations["max"] is first["max"]
    factor *= 3
    edited = sl.compare(rules, calibrations=first, **settings).calibrations["max"]
    assert edited.threshold == pytest.approx(3 * first["max"].threshold)
    with pytest.raises(ValueError, match="not 5,000"):
        sl.compare(rules, calibrations=first)


def test_a_change_on_the_side_that_is_not_watched_is_warned_of():
    with pytest.warns(UserWarning, match="a fall in the mean"):
        sl.delay(sl.SparsityLikelihood(6, model=sl.Gamma(2), side="upper", windows=[1]), -0.5, trials=2)


def test_the_default_change_is_warned_of_where_it_is_none():
    with pytest.warns(UserWarning, match="no change at all"):
        sl.delay(sl.SparsityLikelihood(5, model=sl.Gamma(1), windows=[1]), 1.0, trials=2)


@pytest.mark.parametrize(
    "source", [NORMAL, sl.Resampled(np.random.default_rng(0).standard_normal((50, 3)), 5)]
)
def test_a_change_is_added_to_the_rows_of_a_source(source):
    before, after = (sl.simulate(SHEWHART, 9, n, [2.0, -1.0], at=4, source=source) for n in (0, 2))
    np.testing.assert_allclose(after - before, np.outer(np.arange(9) >= 3, [2, -1, 0]), atol=1e-12)


def test_a_generated_run_keeps_its_dependence_however_long_it_is():
    def draw(rng, length):
        noise = rng.standard_normal((length, 3)) + stats.norm.rvs(size=(length, 1), random_state=rng)
        return signal.lfilter([1], [1, -0.9], noise, axis=0) + 1000 * rng.random()

    with warnings.catch_warnings(action="error"):
        short, long = (sl.simulate(SHEWHART, length, source=sl.Generated(draw)) for length in (100, 5000))
    np.testing.assert_array_equal(short, long[:100])
    assert np.abs(np.diff(long, axis=0)).max() < 10
    assert np.corrcoef(np.diff(long, axis=0).T)[0, 1] == pytest.approx(0.5, abs=0.05)


def test_draws_that_cannot_be_extended_are_joined_with_a_warning():
    source, rule = sl.Generated(lambda rng, length: rng.standard_normal((3, length)).T), sl.Mei(3)
    with pytest.warns(UserWarning, match="joined"):
        joined = sl.run_length(rule, 6.0, trials=600, source=source)
    plain = sl.run_length(rule, 6.0, trials=4000)
    assert abs(joined.mean - plain.mean) < 4 * math.hypot(joined.se, plain.se) and plain.mean > 100


@pytest.mark.parametrize("at", [1, 15])  # at 15, many runs have a false alarm and are drawn again
@pytest.mark.parametrize(
    "rule", [sl.SparsityLikelihood(3, windows=range(1, 9)), sl.Mei(3), LARGEST], ids=["SL", "Mei", "custom"]
)
def test_one_pass_gives_the_delays_that_each_threshold_gives_alone(rule, at):
    result = sl.compare({"rule": rule}, arl=20, affected=1, trials=10, delay_trials=200, at=at)
    found, (delay,) = result.calibrations["rule"], result.delays["rule"]
    there, above = (sl.delay(rule, found.threshold + k * found.se, 1, at=at, trials=200) for k in (0, 2))
    assert (delay.mean, delay.trial_se) == (there.mean, there.se)
    assert delay.threshold_se == (above.mean - there.mean) / 2 != 0
