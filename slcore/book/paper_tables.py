"""Lay out the paper's tables for a page, ours beside the printed ones."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from slcore.book import live, page
from slcore.book.markup import Measured
from slcore.paper import ranking
from slcore.paper.cells import Cell, published
from slcore.paper.design import Design
from slcore.rules import Rule

_HEADINGS = {"threshold": "Threshold", "bound": "Bound", "arl": "ARL"}
_ORDER = ("Rule", "Threshold", "Printed threshold", "Bound", "Printed bound", "ARL", "Printed ARL", "Verdict")


class _Steps(Measured):
    """A value with its error in two digits at most, so that a grid of delays fits the page."""

    def __str__(self) -> str:
        places = 2 if self.se <= 0.99 else 1 if self.se <= 9.9 else 0
        return f"{self.value:,.{places}f}\u00a0({math.ceil(10**places * self.se)})"


def thresholds(name: str, cells: Sequence[Cell], caption: str) -> None:
    """Show Table 1, 3 or 5."""
    rows = []
    for rule, row in ranking.by_rule(cells).items():
        shown: dict[str, Any] = {"Rule": label_of(rule)}
        for cell in row:
            heading = _HEADINGS[cell.quantity]
            shown[heading] = f"{cell.value:.2f}" if cell.quantity == "bound" else page.pm(cell.value, cell.se)
            if cell.published:
                shown[f"Printed {heading if heading.isupper() else heading.lower()}"] = _printed(cell)
        rows.append(shown | ({"Verdict": _verdict(row)} if row[0].published else {}))
    headings = [heading for heading in _ORDER if any(heading in row for row in rows)]
    rows = [{heading: row.get(heading) for heading in headings} for row in rows]
    at = "the printed threshold, if there is one" if _with_printed(cells) else "the threshold shown"
    page.table(
        name, rows, f"{caption} Each ARL is from independent trials at {at}. Errors are standard errors."
    )


def delays(
    name: str, cells: Sequence[Cell], caption: str, rerun: tuple[Design, Mapping[str, Rule]] | None = None
) -> None:
    """Show Table 2, 4 or 6, with each printed row under ours.

    Given the design and the rules as `rerun`, a reader can simulate a delay again in the browser.
    """
    rows: list[dict[str, Any]] = []
    ours = {}
    for rule, row in ranking.by_rule(cells).items():
        ours[len(rows)] = row
        rows.append(
            {"Rule": label_of(rule)} | {str(cell.affected): _Steps(cell.value, cell.se) for cell in row}
        )
        if _with_printed(row):
            label = f"*printed:*\u00a0{_verdict(row)}"
            rows.append({"Rule": label} | {str(cell.affected): _printed(cell) for cell in row})
    note = (
        "Columns count the streams affected. Brackets hold the standard error in the last digits, rounded up."
    )
    if _with_printed(cells):
        note += " The printed row is under ours, in bold where it differs."
    page.table(name, rows, f"{caption} {note}", live=live.rerun(ours, *rerun) if rerun else None)


def fastest(name: str, cells: Sequence[Cell], caption: str) -> None:
    """Show which rules of a table of delays lead in each column."""
    rows = []
    for affected, column in ranking.by_affected(cells).items():
        best, *level = ranking.leaders(column)
        row = {
            "Streams affected": affected,
            "Fastest": label_of(best.rule),
            "Delay": page.pm(best.value, best.se),
        }
        row["Level with it"] = ", ".join(label_of(cell.rule) for cell in level) or None
        printed = _with_printed(column)
        # With one of the paper's rows missing, the least of the rest need not be the least that it prints.
        if len(printed) == sum(key[::3] == (best.table, affected) for key in published()) > 0:
            least = min(float(cell.published) for cell in printed)
            row["Fastest as printed"] = ", ".join(c.rule for c in printed if float(c.published) == least)
        rows.append(row)
    page.table(
        name, rows, f"{caption} A rule is level unless another leads it by {ranking.MARGIN} standard errors."
    )


def tally(cells: Sequence[Cell]) -> str:
    """A sentence on how many of the numbers agree with the printed ones."""
    if not (cells := _with_printed(cells)):
        return "These are not the paper's settings, so its numbers are not shown and there is no verdict."
    differing = [cell for cell in cells if cell.verdict == "differs"]
    if not differing:
        return f"**All {len(cells)} printed numbers agree with ours.**"
    return (
        f"**{len(cells) - len(differing)} of the {len(cells)} printed numbers agree with ours.** "
        f"What differs is in {page.join(ranking.by_rule(differing))}."
    )


def _with_printed(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell.published]


def label_of(rule: str) -> str:
    """A reader's own label is text, whatever marks it holds."""
    return rule if re.fullmatch(r"[A-Za-z][A-Za-z\d(). -]*", rule) else page.text(rule)


def _printed(cell: Cell) -> str | None:
    if not cell.published:
        return None
    return f"**{cell.published}**" if cell.verdict == "differs" else f"*{cell.published}*"


def _verdict(row: Sequence[Cell]) -> str:
    return "**differs**" if any(cell.verdict == "differs" for cell in row) else "agrees"
