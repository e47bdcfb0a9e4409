import pytest
from scipy import stats

import slcore as sl
from slcore.montecarlo.estimates import Estimate
from slcore.studies import bounded

# It stops at the first row above a level, so each run length is geometric.
ONE_ROW = sl.XieSiegmund(1, epsilon=1, windows=[1])


@pytest.mark.parametrize(
    ("delay", "lead_in", "wanted", "given"),
    [
        (50, 100, 10_000, 10_000),
        (1000, 0, 10_000, 1000),
        (5, 3000, 10_000, 1000),
        (300, 0, 100, 100),  # long, but cheap
        (1e9, 0, 10_000, bounded.FEWEST),
        (1e9, 0, 5, 5),
    ],
)
def test_trials_fall_as_they_lengthen(delay, lead_in, wanted, given):
    def simulate(trials, seed):
        assert seed != 7
        return Estimate(delay, 0, trials)

    assert bounded.trials_for(simulate, wanted, 7, lead_in) == given


def test_short_delays_are_those_of_compare():
    rules = {"SL": sl.SparsityLikelihood(6, side="upper", windows=range(1, 9)), "Mei": sl.Mei(6)}
    settings = rules, 50, [6, 1], 1.5, 30, 60, 3
    ours, plain = bounded.compare(*settings, at=4), sl.compare(*settings, at=4)
    assert (ours.rows, ours.changes) == (plain.rows, plain.changes) and bounded.unequal(ours) == ""


def test_a_faint_change_gets_fewer_trials_and_an_honest_error():
    result = bounded.compare({"One": ONE_ROW}, 2000, [1], 0.05, 20, 4000, 0)
    delay = result.delays["One"][0]
    exact = 1 / stats.norm.sf((2 * result.calibrations["One"].threshold) ** 0.5 - 0.05)
    assert abs(delay.mean - exact) < 3 * delay.trial_se
    assert 100 < (exact / delay.trial_se) ** 2 < 1000  # the number of trials, near enough


def test_a_change_that_no_run_would_reach_is_refused():
    with pytest.raises(ValueError, match="row 600 is too late for an ARL of 50"):
        bounded.compare({"One": ONE_ROW}, 50, [1], 1.0, 20, 20, 0, at=600)
