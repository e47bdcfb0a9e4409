"""Keep a race of many rules affordable at any setting, by giving fewer trials to each delay that is long.

A change that is faint, or too slow for the windows, takes about as long as a false alarm to find.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from slcore import comparison, simulation
from slcore._util import progress
from slcore.book.markup import join, pm
from slcore.book.paper_tables import label_of
from slcore.calibration import calibrate
from slcore.montecarlo.estimates import Calibration, Estimate
from slcore.rules import Rule

LONG_DELAY = 100  # rows; a trial that is longer counts as several
CHEAP = 40_000  # rows that any delay may have
FEWEST = 20


def fewer(trials: int, factor: float) -> int:
    """`trials` divided by `factor`, but not to below `FEWEST`.

    >>> fewer(500, 4), fewer(40, 4), fewer(5, 4)
    (125, 20, 5)
    """
    return min(max(int(trials / factor), FEWEST), trials)


def trials_for(simulate: Callable[..., Estimate], trials: int, seed: int, lead_in: float = 0) -> int:
    """The trials to give `simulate(trials=..., seed=...)`, if each takes `lead_in` rows to reach the change.

    The pilot has a seed of its own, so that the choice does not bias the estimate.
    """
    if trials <= FEWEST:
        return trials
    pilot = simulate(trials=FEWEST // 2, seed=seed + 1)
    rows = trials * max(pilot.mean, lead_in / 3)  # the book's own lead-ins are longer than its delays
    return fewer(trials, rows / max(trials * LONG_DELAY, CHEAP))


def unequal(result: comparison.Comparison) -> str:
    """For a caption that gives the target ARL: the rules that could not be held to it, if there are any."""
    longer = [
        f"{label_of(label)} (ARL {pm(found.arl, found.arl_se)})"
        for label, found in result.calibrations.items()
        if found.arl - result.arl > 0.1 * result.arl + 2 * found.arl_se
    ]
    return f" No threshold gives the target for {join(longer)}: a longer ARL is a handicap." * bool(longer)


@progress.shown("Comparing")
def compare(
    rules: Mapping[str, Rule],
    arl: float,
    affected: Sequence[int],
    after: Any,
    trials: int,
    delay_trials: int,
    seed: int,
    *,
    at: int = 1,
    calibrations: Mapping[str, Calibration] | None = None,
) -> comparison.Comparison:
    """`slcore.compare`, with the same result wherever the delay and the wait for the change are short."""
    if at - 1 > 5 * arl:
        raise ValueError(
            f"A change at row {at:,} is too late for an ARL of {arl:,.0f}: nearly every run has a false alarm first. "
            "Use an earlier change_time or a longer arl."
        )
    lead_in = arl * math.expm1((at - 1) / arl)  # a run with a false alarm is drawn again
    whole = comparison.Comparison(arl, tuple(affected), {}, {})
    for done, (label, rule) in enumerate(rules.items()):
        with progress.part(1 / (len(rules) - done)):
            with progress.part(1 / 2):
                found = (calibrations or {}).get(label) or calibrate(rule, arl, trials, seed)
            change = after[label] if isinstance(after, Mapping) else after
            parts: dict[int, comparison.Comparison] = {}
            repeats = 0
            for count in sorted(affected):
                if repeats < delay_trials:  # once a delay is short, so are those with more streams affected
                    with progress.part(0):
                        pilot = partial(simulation.delay, rule, found.threshold, count, change, at)
                        repeats = trials_for(pilot, delay_trials, seed, lead_in)
                with progress.part(1 / (len(affected) - len(parts))):
                    settings = arl, count, change, trials, repeats, seed
                    parts[count] = comparison.compare(
                        {label: rule}, *settings, at=at, calibrations={label: found}
                    )
            whole.calibrations[label] = found
            whole.delays[label] = [parts[count].delays[label][0] for count in affected]
            whole.changes[label] = [parts[count].changes[label][0] for count in affected]
    return whole
