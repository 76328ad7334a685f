"""A figure beside its target."""

from collections import Counter
from dataclasses import dataclass

HEAD = "| Case | Measure | Figure | Target | Met |\n" + "|---" * 5 + "|"


@dataclass(frozen=True)
class Row:
    case: str
    measure: str
    figure: str
    target: str = ""
    is_met: bool = True

    def __str__(self) -> str:
        verdict = ("yes" if self.is_met else "NO") if self.target else ""
        return f"| {self.case} | {self.measure} | {self.figure} | {self.target} | {verdict} |"


def none_failed(case: str, measure: str, endings: Counter[str]) -> Row:
    """`endings` counts requests by their status, or by the error that they met."""
    failed = Counter({ending: count for ending, count in endings.items() if ending != "200" and count})
    kinds = "".join(f"; {ending}: {count:,}" for ending, count in failed.items())
    return Row(case, measure, f"{failed.total():,} of {endings.total():,}{kinds}", "none", set(+endings) == {"200"})
