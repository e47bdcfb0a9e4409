"""Predict each stream from its expectation and its own past, and keep what could not be predicted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # scipy.stats is slow to import, and loads when it is first used
from scipy import special

from slcore._util.jit import compiled
from slcore.data.learning import expectation, training, upsets
from slcore.data.learning.autoregression import Autoregression, Whitener
from slcore.data.learning.expectation import Expectation
from slcore.data.learning.upsets import Upset

_WANDERERS_GAIN = 1 / 12


@dataclass(frozen=True, eq=False)
class Stream:
    """What training showed of one stream. Sizes are in its own units."""

    expected: Expectation
    process: Autoregression
    is_exact: bool  # it never left its expectation, and `process.scale` is only a margin for rounding
    is_tied: bool  # most of its values are the same one
    grain: float  # the gap between neighbouring values
    is_held: bool  # it repeats each reading for a while, so that a repeat is no news
    longest_repeat: float  # any more repeats in a row, and it has frozen
    wanders: bool
    upset: Upset | None


def fit(
    series: np.ndarray, positions: np.ndarray, waves: Mapping[float, np.ndarray]
) -> tuple[Stream, np.ndarray]:
    """A stream's model, and its training values less their expectation."""
    seen = series[~np.isnan(series)]
    values, counts = np.unique(seen, return_counts=True)
    mode, share, is_repeat = values[np.argmax(counts)], counts.max() / len(seen), seen[1:] == seen[:-1]
    expected, left = expectation.fit(series, positions, waves, may_trend=share <= 0.5)
    margin = 1e-9 * np.abs(values).max() or 1e-12
    if np.nanmax(np.abs(left)) <= margin:
        still = Autoregression(np.zeros(0), margin, np.ones(1), margin**2)
        return Stream(expected, still, True, True, 0.0, False, math.inf, False, None), left * 0

    grain = np.median(np.abs(seen[seen != mode] - mode)) if share > 0.2 else np.diff(values).min()
    by_chance = np.sum((counts / len(seen)) ** 2)
    is_held = bool(
        is_repeat.mean() > max(0.3, 2 * by_chance + 0.1) and np.sum(~is_repeat) >= training.FEWEST_ROWS
    )
    news = np.ones(len(series), bool)
    news[np.flatnonzero(~np.isnan(series))[1:]] = ~(is_repeat & is_held)
    process, errors = _autoregression(left[news])
    if spreads := expectation.fit_spreads(errors * process.scale, positions[news], [*waves], grain / 4):
        expected = replace(expected, spreads=spreads)
        # Noisy slots would otherwise decide the coefficients.
        process, errors = _autoregression(left[news] / expected.spread(positions[news]))
    upset = upsets.find(
        np.where(news, left / expected.spread(positions), np.nan), (series == mode) & (share > 0.5)
    )
    wanders = share <= 0.9 and upset is None and _wanders(process, errors)
    longest = _longest_repeat(is_repeat, seen[:-1] == mode)
    return Stream(expected, process, False, share > 0.5, float(grain), is_held, longest, wanders, upset), left


def _autoregression(left: np.ndarray) -> tuple[Autoregression, np.ndarray]:
    """Outliers would hide the autocorrelation, so a first fit holds them in, and a second leaves them out."""
    cleaned = training.held_in(left)
    cleaned = left if np.nanstd(cleaned) < 1e-6 * np.nanstd(left) else cleaned
    process = Autoregression.fit(cleaned)
    errors, rejections = Whitener([process])(left[:, None])
    rest = np.where(np.roll(rejections[:, 0], -1), np.nan, cleaned)
    if rejections.any() and np.nanstd(rest) > np.nanstd(cleaned) / 2:
        process = Autoregression.fit(rest)
        errors = Whitener([process])(left[:, None])[0]
    return process, errors[:, 0]


def _wanders(process: Autoregression, errors: np.ndarray) -> bool:
    """Either the autoregression barely returns to its mean, or slow movement is left in its errors."""
    errors = errors[~np.isnan(errors)]
    scores = special.ndtri(scipy.stats.rankdata(errors) / (len(errors) + 1))
    scores = (scores - scores.mean()) / scores.std()
    z = np.array([part.sum() / math.sqrt(len(part)) for part in np.array_split(scores, min(16, len(scores)))])
    return bool(process.wanders(len(errors)) or z.var(ddof=1) > 2.5 or np.abs(z).max() > 3.8)


def _longest_repeat(is_repeat: np.ndarray, is_mode: np.ndarray) -> float:
    """Twice the longest run of repeats in training, or one that chance would give once in ten million rows."""
    longest = np.diff(np.flatnonzero(np.concatenate([[True], ~is_repeat, [True]]))).max() - 1
    chance = max((is_repeat.sum() + 1) / (len(is_repeat) + 2), is_repeat[is_mode].sum() / (is_mode.sum() + 1))
    return float(max(2 * longest, math.log(1e-7) / math.log(chance), 4))


class Predictor:
    """Turns rows into standardised prediction errors. It remembers the rows before."""

    def __init__(self, streams: Sequence[Stream], span: tuple[float, float]) -> None:
        """`span` holds the first and last position of the training rows."""
        self.streams, self.span = streams, span
        self.whiten = Whitener([stream.process for stream in streams])
        self.last, self.repeats = np.full(len(streams), np.nan), np.zeros(len(streams))
        self.offsets = np.zeros((len(streams), 2))

    def memory(self) -> dict[str, np.ndarray]:
        """The very arrays that it remembers in."""
        return {"last": self.last, "repeats": self.repeats, "offsets": self.offsets, **self.whiten.memory()}

    def __call__(self, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, which are NaN where a row brings no news, and where each stream was frozen."""
        expected = np.column_stack([stream.expected.mean(positions) for stream in self.streams])
        return self.from_deviations(rows, rows - expected, positions)

    def from_deviations(
        self, rows: np.ndarray, deviations: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        repeats = np.zeros(rows.shape)
        _count_repeats(np.ascontiguousarray(rows), self.last, self.repeats, repeats)
        is_frozen = repeats > [stream.longest_repeat for stream in self.streams]
        errors = self.whiten(deviations, (repeats > 0) & [stream.is_held for stream in self.streams])[0]
        for n, stream in enumerate(self.streams):
            errors[:, n] /= stream.expected.spread(positions)
            if stream.is_exact:
                errors[np.abs(errors[:, n]) <= 10, n] = 0
            else:
                errors[:, n] = self.allow(n, errors[:, n], positions, self.offsets[n])
        return np.where(is_frozen, np.nan, errors), is_frozen

    def allow(self, n: int, errors: np.ndarray, positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Take off the errors' own recent mean, as far as a wandering level or an uncertain slope can explain it."""
        stream, rows = self.streams[n], self.span[1] - self.span[0] + 1
        if not (stream.wanders or stream.expected.slope):
            return errors
        away = np.abs(positions - sum(self.span) / 2) / rows
        band = 4.5 * np.sqrt((1 + 12 * away**2) / rows) * bool(stream.expected.slope)
        band += stream.wanders * (0.5 + 15 / math.sqrt(rows)) * np.sqrt(0.5 + away)
        result = errors.copy()
        _follow(result, band, _WANDERERS_GAIN if stream.wanders else min(10 / rows, 1 / 25), offsets)
        return result


@compiled
def _count_repeats(rows: np.ndarray, last: np.ndarray, run: np.ndarray, repeats: np.ndarray) -> None:
    for t in range(len(rows)):
        for n in range(len(last)):
            if not math.isnan(rows[t, n]):
                run[n] = repeats[t, n] = run[n] + 1 if rows[t, n] == last[n] else 0
                last[n] = rows[t, n]


@compiled
def _follow(errors: np.ndarray, band: np.ndarray, gain: float, offsets: np.ndarray) -> None:
    """`offsets` holds the mean that is taken off, and a quicker one. While they disagree, the first stands still."""
    for t in range(len(errors)):
        if not math.isnan(errors[t]):
            slow, quick, error = offsets[0], offsets[1], errors[t]
            errors[t], offsets[1] = error - slow, quick + min(max(error - quick, -3.0), 3.0) / 10
            if abs(offsets[1] - slow) < 1:
                offsets[0] = min(max(slow + gain * min(max(error - slow, -3.0), 3.0), -band[t]), band[t])
