"""Keep a chapter from waiting on a change that its rule can hardly see, and say why on the page.

Evidence stops building once a change is older than the longest window. A rule that is still short of its
threshold must then wait for luck, and the wait grows exponentially with the threshold.
"""

from collections.abc import Sequence

import numpy as np

from slcore._util import progress
from slcore.book import page
from slcore.book.markup import Measured
from slcore.kernels.detector import PILOT, spawn_keys
from slcore.montecarlo.execution import Runner
from slcore.montecarlo.runs import Records
from slcore.rules import Rule
from slcore.simulation import checked_change, delay

_ROWS_A_TRIAL = 200  # what a simulation may spend, for each trial that was asked for
_FEWEST_TRIALS = 30
_PILOT_RUNS, _PILOT_ROWS = 20, 10_000
# Of runs whose mean length is _PILOT_ROWS or less, so few stop in under one pilot in a thousand.
_FEW_ALARMS = 5


def trials(rule: Rule, threshold: float, affected: int, after: float, wanted: int) -> int:
    """`wanted`, or fewer if this delay is very long. The threshold must be calibrated, so that its ARL is a limit."""
    rows = _rough_delay(rule, threshold, affected, after)
    allowed = _allowed(rows, wanted)
    if allowed < wanted:
        _explain(rule, after, rows, f"Delays use as few as {allowed:,} trials, in place of {wanted:,}.")
    return allowed


def delays(
    rule: Rule, thresholds: Sequence[float], after: float, wanted: int, seed: int
) -> list[Measured | str]:
    """The delay at each threshold with one stream affected, or a lower bound where it is too long to simulate."""
    rough = [_rough_delay(rule, threshold, 1, after) for threshold in thresholds]
    beyond = f"over {_PILOT_ROWS:,}"
    if max(rough) == np.inf:
        _explain(rule, after, np.inf, f"A delay shown as {beyond} was not simulated to its end.")
    elif _allowed(max(rough), wanted) < wanted:
        _explain(rule, after, max(rough), "The longer delays use fewer trials.")
    return [
        beyond
        if rows == np.inf
        else page.pm(delay(rule, threshold, 1, after, 1, _allowed(rows, wanted), seed))
        for threshold, rows in zip(thresholds, rough, strict=True)
    ]


def _rough_delay(rule: Rule, threshold: float, affected: int, after: float) -> float:
    """Rows for each alarm in a pilot, or infinity if most of its runs did not stop."""
    change = checked_change(rule, affected, None, after, 1, None)
    pilot = Records(rule, change, spawn_keys(0, PILOT, _PILOT_RUNS))
    pilot.extend(Runner(None, None, None), _PILOT_ROWS, threshold, share=0)
    alarms = int(np.sum(pilot.highest >= threshold))
    return float(pilot.times.sum()) / alarms if alarms > _FEW_ALARMS else np.inf


def _allowed(rows: float, wanted: int) -> int:
    return min(max(int(wanted * _ROWS_A_TRIAL / rows), _FEWEST_TRIALS), wanted)


def _explain(rule: Rule, after: float, rows: float, remedy: str) -> None:
    longest = rule.windows[-1]
    cause = f"A change to {after:g} is faint, so each trial is long."
    if rows > 2 * longest:
        cause = (
            f"The windows are too short for a change to {after:g}. The longest, of length {longest:,}, holds less "
            "evidence than the threshold needs, so an alarm must wait for luck: raise `windows`."
        )
    progress.say(f"{cause} {remedy}")
    page.say(f"**Note.** {cause} {remedy}")
