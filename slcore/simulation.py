"""Run lengths and detection delays, by simulation."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slcore._util import checks, progress
from slcore._util.formulas import MEAN
from slcore.cache import cached
from slcore.custom import frozen
from slcore.kernels import limits
from slcore.kernels.detector import DELAY, RUN_LENGTH, spawn_keys
from slcore.models import Model, Normal
from slcore.montecarlo import importance, runs
from slcore.montecarlo.estimates import Curve, Estimate
from slcore.montecarlo.execution import Executor, Runner
from slcore.montecarlo.sources import Change, Generated, Resampled, Source, check_source
from slcore.rules import Rule, check_rule, has_score

_LONG_TRIAL, _LONG_WAIT = 300, 30  # rows, and seconds on one core: past both, a delay says why it is slow


@cached
@progress.shown("Simulating run lengths")
def run_length(
    rule: Rule,
    threshold: float,
    trials: int = 500,
    seed: int = 0,
    workers: int | None = None,
    *,
    method: str = "auto",
    source: Source | None = None,
    executor: Executor | None = None,
    max_hours: float | None = None,
) -> Estimate:
    """The average run length to a false alarm, :math:`E_\\infty T`.

    Every run goes on until it stops. The trials are independent of those that `calibrate` makes from the
    same seed. The other arguments are as for `calibrate`.

    >>> import slcore as sl
    >>> found = run_length(sl.XieSiegmund(1, epsilon=1, windows=[1]), threshold=2.0)  # stops when z > 2
    >>> abs(found.mean - 1 / 0.02275) < 3 * found.se
    True
    """
    rule, threshold = check_rule(rule), checks.number("threshold", threshold)
    trials, seed = checks.whole("trials", trials, least=2), checks.whole("seed", seed, least=0)
    source, runner = check_source(source, rule), Runner(workers, executor, max_hours)
    limits.check_memory(limits.detector_bytes(rule))
    rough = math.inf if method == "importance" else runs.rough_run_length(rule, source, threshold, runner)
    if importance.is_chosen(method, rule, source, rough):
        return importance.run_length(rule, threshold, trials, seed, runner)
    advice = "Use a lower threshold or fewer trials." + importance.advice(rule, source)
    return Estimate.of(
        _stopping_times(rule, source, threshold, rough, trials, seed, RUN_LENGTH, runner, advice)
    )


@cached
@progress.shown("Sampling run lengths")
def arl_curve(
    rule: Rule,
    thresholds: Sequence[float] | np.ndarray,
    trials: int = 500,
    seed: int = 0,
    workers: int | None = None,
    *,
    executor: Executor | None = None,
    max_hours: float | None = None,
) -> Curve:
    """The ARL at each of many high thresholds, from one importance sample. The estimates are correlated.

    For thresholds low enough to simulate directly, `calibrate` returns such a curve.

    >>> import slcore as sl
    >>> curve = arl_curve(sl.SparsityLikelihood(10, windows=[1, 2, 4]), [10, 15, 20], trials=50)
    >>> bool(curve.arl[-1] > 1e9)
    True
    """
    if reason := importance.obstacle(check_rule(rule), Change()):
        raise ValueError(f"importance sampling does not apply: {reason}")
    levels = np.unique(checks.per_stream("thresholds", thresholds))
    trials, seed = checks.whole("trials", trials, least=2), checks.whole("seed", seed, least=0)
    return importance.arl_curve(rule, levels, trials, seed, Runner(workers, executor, max_hours))


def delay(
    rule: Rule,
    threshold: float,
    affected: int | None = None,
    after: Any = 1.0,
    at: int = 1,
    trials: int = 500,
    seed: int = 0,
    workers: int | None = None,
    *,
    fraction: float | None = None,
    source: Resampled | Generated | None = None,
    executor: Executor | None = None,
    max_hours: float | None = None,
) -> Estimate:
    """The mean of T - at + 1, given T >= at, for a change at time `at`.

    The first `affected` streams change (5 by default). With `fraction` in its place, each stream changes with
    that probability, given that at least one does. `after` is their mean, rate or probability from then on:
    one number, one for each affected stream, or one for every stream. With a `source`, it is added to the source's
    rows. A run with a false alarm before the change is drawn again.

    >>> import slcore as sl
    >>> delay(sl.SparsityLikelihood(100), threshold=7.0, affected=100, after=3.0)
    Estimate(mean=1.0, se=0.0, trials=500, method='direct')
    """
    rule, threshold = check_rule(rule), checks.number("threshold", threshold)
    trials, seed = checks.whole("trials", trials, least=2), checks.whole("seed", seed, least=0)
    change = checked_change(rule, affected, fraction, after, at, source)
    return delays_of(rule, (threshold,), change, trials, seed, workers, executor, max_hours)[0]


@cached
@progress.shown("Simulating delays")
def delays_of(
    rule: Rule,
    thresholds: tuple[float, ...],
    change: Change,
    trials: int,
    seed: int,
    workers: int | None,
    executor: Executor | None,
    max_hours: float | None,
) -> list[Estimate]:
    """`delay` at increasing thresholds. It is cached apart from the checks, whose warnings must come every time."""
    runner, threshold = Runner(workers, executor, max_hours), thresholds[-1]
    limits.check_memory(limits.detector_bytes(rule))
    rough = runs.rough_run_length(rule, replace(change, at=1), threshold, runner)
    advice = "The change is too faint for this threshold, or is in a direction that the rule does not watch."
    if 1 < rule.windows[-1] < rough / 2:
        advice += f" Evidence stops building after {rule.windows[-1]:,} rows: longer windows may help."
    if change.at > 1:
        arl = runs.rough_run_length(rule, change.base or Change(), threshold, runner)
        lead_in = arl * math.expm1(min((change.at - 1) / arl, 200))
        if lead_in > rough:
            advice = f"Each trial must pass {change.at - 1:,} rows with no false alarm: use a smaller at."
        rough += lead_in
    seconds_each = rough * limits.step_seconds(rule)
    if rough > _LONG_TRIAL and trials * seconds_each > _LONG_WAIT:
        runner.allow(rule, trials, seconds_each, advice)  # a refusal needs no notice before it
        progress.say(f"This delay is slow to simulate, as a trial lasts hundreds of rows or more. {advice}")
    times = _stopping_times(rule, change, thresholds, rough, trials, seed, DELAY, runner, advice)
    return [Estimate.of(row - change.at + 1) for row in times]


def simulate(
    rule: Rule,
    length: int,
    affected: int | None = None,
    after: Any = 1.0,
    at: int = 1,
    seed: int = 0,
    *,
    fraction: float | None = None,
    source: Resampled | Generated | None = None,
) -> np.ndarray:
    """`length` rows from the rule's model or a `source`: with no change, or with one described as for `delay`.

    >>> import slcore as sl
    >>> simulate(sl.SparsityLikelihood(10), 50, affected=2, at=31).shape
    (50, 10)
    """
    rule, length = check_rule(rule), checks.whole("length", length)
    if affected in (None, 0) and fraction is None:
        rows = check_source(source, rule)
    else:
        rows = checked_change(rule, affected, fraction, after, at, source)
    return rows.runs(rule)(spawn_keys(checks.whole("seed", seed, least=0), DELAY, 1)[0], length)


def checked_change(
    rule: Rule, affected: Any, fraction: float | None, after: Any, at: int, source: Any
) -> Change:
    at, base = checks.whole("at", at), None if source is None else check_source(source, rule)
    if isinstance(base, Change):
        raise TypeError("source must be Resampled(rows, block) or Generated(draw), not Change")
    if base is None and not rule.model.is_compiled:
        after = frozen("after, for a CustomModel,", after(1) if callable(after) else after)
    else:
        after = checks.per_stream("after", after)
    sizes = len(after) if isinstance(after, tuple) else None
    if fraction is not None:
        if affected is not None:
            raise ValueError("give affected or fraction, not both")
        affected, fraction = 0, checks.number("fraction", fraction, above=0, most=1)
    elif isinstance(affected, float) and 0 < affected < 1:
        raise ValueError(f"affected is a number of streams; for a share of them, pass fraction={affected}")
    else:
        default = 5 if sizes in (None, rule.n_streams) else sizes
        affected = checks.whole("affected", default if affected is None else affected)
    if affected > rule.n_streams:
        raise ValueError(f"affected is {affected}, but there are only {rule.n_streams} streams")
    if base is not None or rule.model.is_compiled:
        after = _for_every_stream(after, affected, Normal() if base else rule.model, rule.n_streams)
    if base is None and rule.model.is_compiled and has_score(rule):
        moves = (rule.model.constants(rule.n_streams, after) - rule.model.constants(rule.n_streams))[:, MEAN]
        if np.all(moves[: affected or None] * checks.SIDES[rule.side] < 0):
            way = "fall" if rule.side == "upper" else "rise"
            warnings.warn(
                f"after is a {way} in the mean, which a rule with side={rule.side!r} does not watch.",
                stacklevel=3,
            )
    return Change(affected, fraction or 0.0, after, at, base)


def _for_every_stream(after: Any, affected: int, model: Model, n_streams: int) -> float | tuple[float, ...]:
    """`after` in the form that a model takes. An `affected` of 0 stands for a random set of streams."""
    is_listed = isinstance(after, tuple)
    if is_listed and len(after) not in (affected, n_streams):
        each = f"each of the {affected} affected streams, or one for " * bool(affected)
        raise ValueError(
            f"after has {len(after)} values: give one number, or one for {each}all {n_streams} streams"
        )
    whole = after + after[-1:] * (n_streams - len(after)) if is_listed else after
    changes = ~np.isclose(model.constants(n_streams, whole), model.constants(n_streams), 1e-12, 0).all(axis=1)
    if is_listed and affected and changes[affected : len(after)].any():
        warnings.warn(
            f"after has a change for {changes.sum()} streams, but only the first {affected} are affected, so the rest "
            "of it is ignored. Set affected to take in more streams, or give one value for each affected stream.",
            stacklevel=4,
        )
    if after == 1.0 and not changes.any():
        warnings.warn("after is 1, its default, which for this model is no change at all.", stacklevel=4)
    return whole


def _stopping_times(
    rule: Rule,
    source: Source,
    threshold: float | tuple[float, ...],
    rough: float,
    trials: int,
    seed: int,
    purpose: int,
    runner: Runner,
    advice: str,
) -> np.ndarray:
    seconds_each = (rough + 10) * limits.step_seconds(rule)
    runner.allow(rule, trials, seconds_each, advice)
    keys = spawn_keys(seed, purpose, trials)
    pieces = [(rule, source, threshold, keys[part]) for part in runner.split(trials, seconds_each)]
    return np.concatenate(runner.map(runs.stopping_times, pieces), axis=-1)
