"""From a file to its alarms: match the training rows, learn the baseline, set the threshold and watch."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slcore._util import checks
from slcore.data import alignment, blind_spots, choices
from slcore.data.blind_spots import Silence
from slcore.data.changes import Change, find_changes
from slcore.data.export import Origin, alarm_frame
from slcore.data.learning import training
from slcore.data.learning.baseline import Baseline
from slcore.data.learning.stages import StagedBaseline, learn_baseline
from slcore.data.learning.threshold import BootstrapThreshold, bootstrap_threshold, default_rule
from slcore.data.notices import listing, warn
from slcore.data.reading.frames import as_table
from slcore.data.reading.table import Table
from slcore.data.tracks import Rows, StagedRows
from slcore.rules import Rule

FORMAT, VERSION = "slcore.detect", 1


@dataclass(frozen=True)
class Finding:
    """One change. Rows count the file's data rows from 1, and a label is a row's date or None."""

    time: int  # the row of the alarm
    change_time: int  # the estimated first row of the change
    label: str | None
    change_label: str | None
    streams: tuple[str, ...]  # strongest first
    directions: tuple[str, ...]  # "up" or "down", for each of them
    statistic: float
    until: int  # the last row before all its streams were back, or had stepped again
    later_streams: dict[str, int]  # streams that followed, and the row at which each was named
    kinds: tuple[str, ...] = ()  # for each of `streams`: "level", "spread", "frozen" or "constant"
    # For each, in its own units: its expected and its new level, or for a spread, standard deviations.
    before: tuple[float, ...] = ()
    after: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """What `detect` found. `residuals` holds the watched rows, which follow the first `train`, as the rule saw them.

    `least_shifts` gives, by stream, the least lasting shift that would soon have been found. `silences` holds each long
    gap's `stream`, `since` and `until`.
    """

    alarms: tuple[Finding, ...]
    table: Table
    train: int
    baseline: Baseline
    rule: Rule
    arl: float
    calibration: BootstrapThreshold
    residuals: np.ndarray
    training_values: np.ndarray  # in the table's columns
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the table's rows in the season
    least_shifts: dict[str, float] = field(default_factory=dict)
    silences: tuple[Silence, ...] = ()
    too_small: int = 0  # changes that `min_size` kept out of `alarms`
    origin: Origin = Origin()
    skipped: int | None = None  # from a `Watcher`: how many rows it took before the table's first
    ongoing: tuple[Finding, ...] = ()  # from a `Watcher`: changes that it has reported before, and that go on

    def __repr__(self) -> str:
        return (
            f"<Detection at threshold {self.threshold:.3g}, alarms at rows {[a.time for a in self.alarms]}>"
        )

    @property
    def threshold(self) -> float:
        return self.calibration.threshold

    @property
    def streams(self) -> list[str]:
        """A name for each of the rule's streams. The watched ones come first, and then any such as "b (spread)"."""
        return self.baseline.channel_names

    @property
    def watched_streams(self) -> list[str]:
        return self.streams[: len(self.baseline.watched)]

    @property
    def trends(self) -> dict[str, float]:
        """The slope, in its own units a row, of each stream whose trend is followed."""
        streams = self.baseline.streams if isinstance(self.baseline, StagedBaseline) else ()
        return {
            name: s.expected.slope for name, s in zip(self.streams, streams, strict=False) if s.expected.slope
        }

    def to_frame(self, library: str | None = None) -> Any:
        """The alarms, one a row, in a "pandas" or "polars" frame: by default, the kind that was watched."""
        return alarm_frame(self.alarms, self.table, self.origin, library, self.skipped or 0)

    def as_dict(self) -> dict[str, Any]:
        """The result as plain data, in the form that `slcore detect --json` prints."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "threshold": self.threshold,
            "threshold_se": self.calibration.se,
            "arl": self.arl,
            "side": self.rule.side,
            "model": type(self.baseline.model).__name__.lower(),
            "training_rows": len(self.baseline.residuals),
            "watched_rows": len(self.residuals),
            "watched_streams": self.watched_streams,
            "alarms": [dataclasses.asdict(alarm) for alarm in self.alarms],
            "ongoing": [dataclasses.asdict(alarm) for alarm in self.ongoing],
            "too_small": self.too_small,
            "least_shifts": {
                name: size if size < math.inf else None for name, size in self.least_shifts.items()
            },
            "silences": [dataclasses.asdict(silence) for silence in self.silences],
            "trends": self.trends,
        }


def detect(
    data: Any,
    *,
    train: int | None = None,
    baseline: Any = None,
    arl: float = 5000,
    side: str = "both",
    period: float | Sequence[float] | None = None,
    model: str = "auto",
    trials: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    spread: bool | None = None,
    exclude: str | Iterable[Any] = (),
    min_size: float | str | Mapping[str | None, float | str] | None = None,
    empty_rows: str | None = None,
) -> Detection:
    """Watch a file, a frame or anything else that `as_table` takes, and report each change once.

    Give either `train`, the number of opening rows known to hold no change, or `baseline`, another table of such
    rows. `period` and `model` are as for `learn_baseline`, and `arl` and `trials` as for `bootstrap_threshold`.

    :param spread: whether to watch for changes in spread and for frozen sensors. By default, only if `side` is "both".
    :param exclude: training rows to leave out, counted from 1: "201-260,300", or row numbers and (first, last) pairs.
    :param min_size: the least change worth reporting: a size in the streams' own units, a share such as "5%", or a
        dictionary of those by stream, in which the key None stands for the rest.
    :param empty_rows: whether empty rows inside an undated table are an "outage" or a "spacer". By default they are an
        outage if there is a season.
    """
    table = as_table(data)
    choices.least_sizes(min_size, table.names)
    learnt = learn(
        table,
        train=train,
        baseline=baseline,
        arl=arl,
        side=side,
        period=period,
        model=model,
        trials=trials,
        seed=seed,
        workers=workers,
        spread=spread,
        exclude=exclude,
        empty_rows=empty_rows,
        must_watch=True,
    )
    fitted, train = learnt.baseline, learnt.train
    values = learnt.table.values[:, fitted.watched].clip(-1e100, 1e100)
    if isinstance(fitted, StagedBaseline):
        # The training rows go through too, so that the first watched row is predicted from the ones before it.
        columns = (values, learnt.positions, *fitted.predictor()(values, learnt.positions))
        rows: Rows = StagedRows(learnt.rule, fitted, *(each[train:] for each in columns))
    else:
        rows = Rows(learnt.rule, values[train:])
    return dataclasses.replace(account(learnt, rows, min_size), origin=Origin.of(data))


def learn(
    data: Any,
    *,
    train: int | None,
    baseline: Any,
    arl: float,
    side: str,
    period: float | Sequence[float] | None,
    model: str,
    trials: int | None,
    seed: int,
    workers: int | None,
    spread: bool | None,
    exclude: str | Iterable[Any],
    empty_rows: str | None,
    must_watch: bool = False,
) -> Detection:
    """The first half of `detect`: a `Detection` with its baseline and threshold, before any row is watched."""
    if (train is None) == (baseline is None):
        raise ValueError("give either train, a number of rows, or baseline, a file, but not both")
    arl, side = checks.number("arl", arl, above=1), checks.choice("side", side, [*checks.SIDES])
    is_seasonal = period is not None and np.size(period) > 0
    table = alignment.with_outages(as_table(data), empty_rows, is_seasonal)
    places = alignment.positions(table, is_seasonal, "the file")
    if baseline is None:
        train = checks.whole("train", train)
        if train + must_watch > len(table.values):
            raise ValueError(
                f"train is {train:,}, but the file has {len(table.values):,} data rows: none is left to watch"
            )
        past, past_places = table.values[:train], places[:train]
    else:
        source, train = as_table(baseline), 0
        source = alignment.with_outages(source, empty_rows, is_seasonal)
        table, past = alignment.match_columns(table, source)
        past_places = alignment.positions(source, is_seasonal, "the baseline")
        places = places + alignment.offset(table, source, past_places, is_seasonal)
    kept = np.where(choices.excluded(exclude, len(past))[:, None], np.nan, past)
    if model == "auto" and training.are_counts(past).all() and not training.are_counts(table.values).all():
        model = "normal"
    spread = side == "both" if spread is None else spread
    fitted = learn_baseline(
        dataclasses.replace(table, values=kept),
        period=period,
        model=model,
        positions=past_places,
        spread=spread,
    )
    check_rows(table, train, past, fitted)
    if must_watch and np.isnan(table.values[train:, fitted.watched]).all():
        raise ValueError("every value in the rows to watch is missing")
    rule = default_rule(fitted, side)
    calibration = bootstrap_threshold(rule, fitted, arl, trials, seed, workers)
    arl, threshold = calibration.arl or arl, calibration.threshold
    blind_spots.warn_of_what_sets(threshold, rule, fitted, arl)
    shifts = blind_spots.least_shifts(rule, threshold, fitted, calibration.block, seed).tolist()
    least, none = dict(zip(fitted.channel_names, shifts, strict=False)), np.zeros((0, rule.n_streams))
    return Detection((), table, train, fitted, rule, arl, calibration, none, past, places, least)


def account(learnt: Detection, rows: Rows, min_size: Any, seen: int = 0) -> Detection:
    """The second half of `detect`: what happened in `rows`, which are the table's after its first `train`.

    Small changes in the first `seen` rows have been counted before.
    """
    names, watched, sizes = (
        learnt.streams,
        learnt.baseline.watched,
        choices.least_sizes(min_size, learnt.table.names),
    )
    residuals = rows.channels(0, len(rows.rows)).copy()
    changes = [
        each for each in find_changes(learnt.rule, learnt.threshold, rows) if _on_side(each, learnt.rule.side)
    ]
    large = [
        each
        for each in changes
        if any(choices.is_large(m, sizes.get(names[m.stream])) for m in each.every_move)
    ]
    values, first = learnt.table.values[learnt.train :, watched], (learnt.skipped or 0) + learnt.train
    return dataclasses.replace(
        learnt,
        alarms=tuple(_finding(change, learnt) for change in large),
        residuals=residuals,
        silences=tuple(blind_spots.silences(learnt.training_values[:, watched], values, names, first)),
        too_small=sum(
            _finding(each, learnt).time > seen for each in changes if all(each is not it for it in large)
        ),
    )


def check_rows(table: Table, train: int, past: np.ndarray, baseline: Baseline, skipped: int = 0) -> None:
    """Check the rows after the first `train`. `skipped` rows came before the table's."""
    rows, is_watched = table.values[train:], np.isin(np.arange(len(table.names)), baseline.watched)
    if baseline.model.discrete and len(others := np.argwhere(~training.are_counts(rows) & is_watched)):
        t, n = others[0]
        raise ValueError(
            f"the Poisson model needs counts, but {table.names[n]} is {rows[t, n]:g} at row {skipped + train + t + 1}. "
            "Correct it, or use the normal model."
        )
    level = np.fmax.reduce(past)
    has_moved = ~is_watched & (np.fmin.reduce(past) == level) & (np.abs(rows - level) > 0)
    if moved := np.flatnonzero(has_moved.any(axis=0)).tolist():
        places = [
            f"{table.names[n]} at row {skipped + train + np.argmax(has_moved[:, n]) + 1}" for n in moved
        ]
        warn(f"Set aside as constant, so raising no alarm, but moving later: {listing(places)}.")


def _on_side(change: Change, side: str) -> bool:
    """A fall in some streams is a rise in the others against what they share, and a spell can end in a step down."""
    return any(
        move.kind == "frozen" or (move.after - move.before) * checks.SIDES[side] >= 0 for move in change.moves
    )


def _finding(change: Change, result: Detection) -> Finding:
    moves, earlier = change.moves, result.skipped or 0
    names, skipped, labels = result.streams, result.train, result.table.labels
    time, change_time = change.alarm.time + skipped, moves[0].start + 1 + skipped
    return Finding(
        time + earlier,
        change_time + earlier,
        labels[time - 1] or None if labels else None,
        labels[change_time - 1] or None if labels else None,
        tuple(names[move.stream] for move in moves),
        tuple("up" if move.after > move.before and move.kind != "frozen" else "down" for move in moves),
        change.alarm.statistic,
        change.until + skipped + earlier,
        {names[n]: when + skipped + earlier for n, when in change.later.items()},
        tuple(move.kind for move in moves),
        tuple(move.before for move in moves),
        tuple(move.after for move in moves),
    )
