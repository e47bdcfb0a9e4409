"""Judge what the paper's text says about its tables, from the regenerated ones."""

from collections.abc import Sequence
from typing import NamedTuple

from slcore.paper.cells import Cell, published
from slcore.paper.ranking import MARGIN, by_affected, clearly_faster, fastest, lead, leaders

Pair = tuple[Cell, Cell]
# The paper's two groups, each an SL rule and the S rule that it is matched with.
GROUPS = (("SL(1.0)", "S(0.1)"), ("SL(1.99)", "S(0.3)"))
FEW, MANY = (1, 3), (5, 10, 30, 50, 100)


class Claim(NamedTuple):
    """A statement of the paper's in our words, where it is made, and what the results say to it."""

    section: int
    statement: str
    verdict: str
    evidence: str


def claims(cells: Sequence[Cell]) -> list[Claim]:
    """The paper's claims about its delays, given all six tables at its own settings."""
    if {cell.key for cell in cells if cell.published} != published().keys():
        raise ValueError("The paper's claims can be judged only from all six tables at its own settings")
    second, fourth, sixth = ([cell for cell in cells if cell.table == table] for table in (2, 4, 6))
    delay = {(cell.rule, cell.affected): cell for cell in fourth}

    def pairs(rules: Sequence[tuple[str, str]], counts: Sequence[int]) -> list[Pair]:
        return [(delay[first, count], delay[other, count]) for first, other in rules for count in counts]

    def best_against_rest(families: tuple[str, ...], counts: Sequence[int]) -> list[Pair]:
        columns = by_affected(fourth)
        return [
            (
                fastest(cell for cell in columns[count] if cell.rule.startswith(families)),
                fastest(cell for cell in columns[count] if not cell.rule.startswith(families)),
            )
            for count in counts
        ]

    weights = [("SL(1.0)", "SL(1.99)")]
    return [
        Claim(
            5, "SL and S beat XS and Mei throughout", *_faster(best_against_rest(("SL(", "S("), FEW + MANY))
        ),
        Claim(
            1, "SL beats every other rule when few streams change", *_faster(best_against_rest(("SL(",), FEW))
        ),
        Claim(
            5, "With 1 or 3 affected, each SL rule beats the matching S rule", *_faster(pairs(GROUPS, FEW))
        ),
        Claim(
            5, "From 5 affected, each SL rule is close to the matching S rule", *_close(pairs(GROUPS, MANY))
        ),
        Claim(5, "From 5 affected, SL(1.99) is the fastest SL rule", *_unbeaten("SL(1.99)", second)),
        Claim(5, "With 1 affected, SL(1.0) beats SL(1.99)", *_faster(pairs(weights, [1]))),
        Claim(5, "From 5 affected, SL(1.0) is close to SL(1.99)", *_close(pairs(weights, MANY))),
        Claim(6, "SL detects changes in Poisson and binomial counts", *_detects(sixth)),
    ]


def _faster(pairs: list[Pair]) -> tuple[str, str]:
    """Whether the first of every pair is faster than the second."""
    won = [pair for pair in pairs if clearly_faster(*pair)]
    lost = [(second, first) for first, second in pairs if clearly_faster(second, first)]
    level = [pair for pair in pairs if pair not in won and pair[::-1] not in lost]
    if lost:
        return "Does not hold", _sentence([_ahead(*pair) for pair in lost])
    parts = [_ahead(*pair) for pair in won] + [_level(*pair) for pair in level]
    return "Holds" if not level else "Holds in part" if won else "No clear lead", _sentence(parts)


def _close(pairs: list[Pair]) -> tuple[str, str]:
    """We read "close" as less than one step apart, and give a verdict only if the errors allow one."""
    gaps = [(abs(steps), MARGIN * se) for steps, se in (lead(*pair) for pair in pairs)]
    verdict = "Holds" if all(gap + error < 1 for gap, error in gaps) else "Not clear"
    if any(gap - error >= 1 for gap, error in gaps):
        verdict = "Does not hold"
    first, second = sorted(max(pairs, key=lambda pair: abs(lead(*pair)[0])), key=lambda cell: cell.value)
    share = max(max(a.value / b.value, b.value / a.value) for a, b in pairs) - 1
    return verdict, f"Widest gap: {_ahead(first, second)}. In proportion, the widest is {share:.0%}."


def _unbeaten(rule: str, cells: list[Cell]) -> tuple[str, str]:
    columns = [by_affected(cells)[count] for count in MANY]
    own = [next(cell for cell in column if cell.rule == rule) for column in columns]
    lost = [
        (fastest(column), cell)
        for column, cell in zip(columns, own, strict=True)
        if cell not in leaders(column)
    ]
    if lost:
        return "Does not hold", _sentence([_ahead(*pair) for pair in lost])
    shared = ", ".join(str(column[0].affected) for column in columns if len(leaders(column)) > 1)
    return "Holds", "None is clearly faster." + (f" Others are level with it at {shared}." if shared else "")


def _detects(cells: list[Cell]) -> tuple[str, str]:
    agreeing, slowest = (
        sum(cell.verdict == "agrees" for cell in cells),
        max(cells, key=lambda cell: cell.value),
    )
    evidence = (
        f"{agreeing} of {len(cells)} delays agree. The longest is {_steps(slowest.value, slowest.se)} steps."
    )
    return "Holds" if agreeing == len(cells) else "Holds in part" if agreeing else "Does not hold", evidence


def _ahead(first: Cell, second: Cell) -> str:
    return f"at {first.affected}, {first.rule} leads {second.rule} by {_steps(*lead(first, second))}"


def _level(first: Cell, second: Cell) -> str:
    return (
        f"at {first.affected}, {first.rule} and {second.rule} are level (lead {_steps(*lead(first, second))})"
    )


def _steps(value: float, se: float) -> str:
    places = 2 if se >= 0.005 else 3
    return f"{value:.{places}f}\u00a0±\u00a0{se:.{places}f}".replace("-", "−")


def _sentence(parts: list[str]) -> str:
    return " ".join(f"{part[0].upper()}{part[1:]}." for part in parts)
