"""Keep a chapter from waiting on a change that its rule can hardly see, and say why on the page.

Evidence stops building once a change is older than the longest window. A rule that is still short of its
threshold must then wait for luck, and the wait grows exponentially with the threshold.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from slcore import paper
from slcore._util import progress
from slcore.book import page
from slcore.book.markup import Measured
from slcore.kernels.detector import PILOT, spawn_keys
from slcore.montecarlo.execution import Runner
from slcore.montecarlo.runs import Records
from slcore.rules import Mei, Rule
from slcore.simulation import checked_change, delay

_ROWS_A_TRIAL = 200  # what a simulation may spend, for each trial that was asked for
_FEWEST_TRIALS = 30
_PILOT_RUNS, _PILOT_ROWS, _MOST_PILOT_ROWS = 20, 10_000, 300_000
# If the mean delay is within a pilot's length, so few of its runs stop less than one time in a thousand.
_FEW_ALARMS = 5


class OutOfReach(ValueError):
    """No simulation of a useful length can give this delay."""


def limited(design: paper.Design, rules: Iterable[Rule]) -> paper.Design:
    """The design, with fewer delay trials if one of these rules is very slow to find its change.

    A rule that is slower than its own false alarms, as it can be for a fall in rare counts, may never stop. That
    raises `OutOfReach`, as does a statistic too coarse to have a threshold.
    """
    length = int(min(max(3 * design.arl, _PILOT_ROWS), _MOST_PILOT_ROWS))
    slowest = []
    for rule in rules:
        threshold, after = _threshold(design, rule), design.after(rule)
        ends = {design.affected[0], design.affected[-1]}
        rows = max(_rough_delay(rule, threshold, count, after, length) for count in ends)
        if rows == math.inf:
            raise OutOfReach(f"{_cause(rule, after, length)} Most runs passed {length:,} rows with no alarm.")
        slowest.append((rows, _cause(rule, after, rows)))
    rows, cause = max(slowest)
    allowed = _allowed(rows, design.delay_trials)
    if allowed < design.delay_trials:
        note(f"{cause} Delays use {allowed:,} trials, in place of {design.delay_trials:,}.")
    return replace(design, delay_trials=allowed)


def delays(
    rule: Rule, thresholds: Sequence[float], after: float, wanted: int, seed: int
) -> list[Measured | str]:
    """The delay at each threshold with one stream affected, or a lower bound where it is too long to simulate."""
    rough = [_rough_delay(rule, threshold, 1, after, _PILOT_ROWS) for threshold in thresholds]
    beyond = f"over {_PILOT_ROWS:,}"
    if max(rough) == math.inf:
        note(f"{_cause(rule, after, _PILOT_ROWS)} A delay shown as {beyond} was not simulated to its end.")
    elif _allowed(max(rough), wanted) < wanted:
        note(f"{_cause(rule, after, max(rough))} The longer delays use fewer trials.")
    return [
        page.pm(delay(rule, level, 1, after, 1, _allowed(rows, wanted), seed)) if rows < math.inf else beyond
        for level, rows in zip(thresholds, rough, strict=True)
    ]


def note(words: str) -> None:
    """Say it on the page, and at once to whoever is waiting for the page."""
    progress.say(words)
    page.say(f"**Note.** {words}")


def _threshold(design: paper.Design, rule: Rule) -> float:
    try:
        return paper.calibration(design, rule).threshold
    except ValueError as error:
        if str(error).startswith("No usable threshold"):
            raise OutOfReach(str(error)) from None
        raise


def _rough_delay(rule: Rule, threshold: float, affected: int, after: float, length: int) -> float:
    """Rows for each alarm in a pilot, or infinity if most of its runs did not stop within `length` rows."""
    change = checked_change(rule, affected, None, after, 1, None)
    pilot = Records(rule, change, spawn_keys(0, PILOT, _PILOT_RUNS))
    pilot.extend(Runner(None, None, None), length, threshold, share=0)
    alarms = int((pilot.highest >= threshold).sum())
    return float(pilot.times.sum()) / alarms if alarms > _FEW_ALARMS else math.inf


def _allowed(rows: float, wanted: int) -> int:
    return min(max(int(wanted * _ROWS_A_TRIAL / rows), _FEWEST_TRIALS), wanted)


def _cause(rule: Rule, after: float, rows: float) -> str:
    longest = rule.windows[-1]
    if rows <= 2 * longest or isinstance(rule, Mei):  # a CUSUM has no window to outlast
        return f"A change to {after:g} is faint, so each trial is long."
    return (
        f"The windows are too short for a change to {after:g}. The longest, of length {longest:,}, holds less "
        "evidence than the threshold needs, so an alarm must wait for luck: raise `windows`."
    )
