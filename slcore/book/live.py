"""Settings for the figures that respond. The scripts in `book/_static/live` draw them in the reader's browser."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from slcore.calibration import calibrate
from slcore.kernels.detector import statistic
from slcore.models import Normal
from slcore.paper.cells import Cell
from slcore.paper.design import Design
from slcore.paper.tables import calibration
from slcore.rules import Chan, Mei, Rule, SparsityLikelihood, XieSiegmund
from slcore.simulation import simulate

Settings = dict[str, Any]

_TERMS = {SparsityLikelihood: "score", XieSiegmund: "quadratic", Chan: "quadratic", Mei: "cusum"}
_ARLS = (100, 500, 1000, 5000, 10_000)
_RERUN_TRIALS = 5000


def portable(rule: Rule) -> Settings | None:
    """A rule as the scripts take it, or None if it is not one of the paper's, on one side of normal data."""
    if type(rule) not in _TERMS or rule.model != Normal() or rule.side == "both":
        return None
    formula = rule.formula()
    return {
        "term": _TERMS[type(rule)],
        "constants": list(formula.components[0]),
        "cusumShift": formula.cusum_shift,
        "streams": rule.n_streams,
        "windows": list(rule.windows),
    }


def arls_up_to(arl: float, windows: Sequence[int]) -> list[float]:
    """The ARLs that a reader may choose. Far higher ones would cost more to calibrate than anyone can watch."""
    lower: list[float] = [each for each in _ARLS if 2 * windows[0] < each < arl]
    return lower if lower and arl > 2 * _ARLS[-1] else [*lower, arl]


def detector(
    rules: Mapping[str, Rule], arls: Sequence[float], affected: int, shift: float, trials: int, seed: int
) -> Settings:
    """Three rules on the same streams, each with a threshold for every ARL. The first names the streams."""
    entrants = []
    for label, rule in rules.items():
        thresholds = [calibrate(rule, arl, trials, seed).threshold for arl in arls]
        quiet = statistic(rule, simulate(rule, rule.windows[0] + 1000, seed=seed))[rule.windows[0] :]
        below = quiet[quiet < min(thresholds)]
        usual = float(np.median(below)) if below.size else min(thresholds) - 1
        entrants.append({"label": label, "rule": portable(rule), "thresholds": thresholds, "usual": usual})
    change = {"affected": affected, "shift": shift}
    return {"kind": "detector", "entrants": entrants, "arls": list(arls), "arl": arls[-1], **change}


def score(n_streams: int, lambda1: float, lambda2: float) -> Settings:
    """The score, with sliders that begin at these values."""
    return {"kind": "score", "streams": n_streams, "lambda1": lambda1, "lambda2": lambda2}


def phases(n_streams: int, shift: float, zeta: float, betas: Mapping[int, float]) -> Settings:
    """The phase diagram, with a dot at `zeta` for each number of streams affected."""
    dots = [{"affected": affected, "beta": beta} for affected, beta in betas.items()]
    return {"kind": "phases", "streams": n_streams, "shift": shift, "zeta": zeta, "dots": dots}


def rerun(lines: Mapping[int, Sequence[Cell]], design: Design, rules: Mapping[str, Rule]) -> Settings | None:
    """A table of delays, given as the cells on each of its `lines` that is ours."""
    offered = {line: cells for line, cells in lines.items() if portable(rules[cells[0].rule])}
    if not offered:
        return None
    rows = [
        {
            "label": label,
            "line": line,
            "rule": portable(rules[label]),
            "threshold": calibration(design, rules[label]).threshold,
            "cells": [_cell(cell) for cell in cells],
        }
        for line, cells in offered.items()
        for label in [cells[0].rule]
    ]
    places = [(i, j, cell) for i, cells in enumerate(offered.values()) for j, cell in enumerate(cells)]
    # Begin with a number that is in dispute, and that varies enough to be seen settling.
    *first, _ = max(places, key=lambda place: (place[2].verdict == "differs", -abs(place[2].value - 5)))
    return {"kind": "rerun", "rows": rows, "shift": design.shift, "trials": _RERUN_TRIALS, "first": first}


def _cell(cell: Cell) -> Settings:
    printed = {"printed": cell.published, "printedSe": math.hypot(cell.paper_se, cell.unit / math.sqrt(12))}
    return {"affected": cell.affected, "value": cell.value, "se": cell.se, **printed}
