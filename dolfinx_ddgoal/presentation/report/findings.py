"""A report's results by goal, each with its verdicts and its worst case. No communication."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from dolfinx_ddgoal.presentation import table
from dolfinx_ddgoal.presentation.record import RecordWithFields
from dolfinx_ddgoal.presentation.report.verdict import Limit, Verdict
from dolfinx_ddgoal.reader.messages import listing

# The name of the one case of `solve_goals`.
ONLY_CASE = ""

type Cases = Mapping[str, Mapping[str, RecordWithFields]]


@dataclass(frozen=True)
class Finding:
    """One goal, with its results by load case."""

    name: str
    results: Mapping[str, RecordWithFields]
    limit: Limit | None

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """By case. There are none without a limit."""
        if self.limit is None:
            return {}
        return {case: Verdict.of(result, self.limit) for case, result in self.results.items()}

    @cached_property
    def worst_case(self) -> str:
        """That with the worst verdict or, without a limit, the largest size."""
        if self.verdicts:
            return min(self.verdicts, key=lambda case: self.verdicts[case].severity)
        cases = {case: {self.name: result} for case, result in self.results.items()}
        return table.worst(cases, self.name)[0]

    @property
    def worst(self) -> RecordWithFields:
        """The result in that case."""
        return self.results[self.worst_case]

    @property
    def title(self) -> str:
        """The goal and that case."""
        return f"{self.name}{in_case(self.worst_case)}"


def findings_of(cases: Cases, limits: Mapping[str, Limit]) -> list[Finding]:
    """From `cases[case][goal]`, in the goals' order."""
    names = dict.fromkeys(name for own in cases.values() for name in own)
    return [
        Finding(name, {c: own[name] for c, own in cases.items() if name in own}, limits.get(name))
        for name in names
    ]


def worst_cases(findings: Sequence[Finding]) -> list[str]:
    """Each goal's once. Those of goals with limits come first, by their verdicts."""

    def urgency(finding: Finding) -> tuple[float, float]:
        if (verdict := finding.verdicts.get(finding.worst_case)) is None:
            return float("inf"), 0.0
        return verdict.severity[0], verdict.margin / (abs(verdict.end) or 1.0)

    return list(dict.fromkeys(own.worst_case for own in sorted(findings, key=urgency)))


def in_case(case: str) -> str:
    """Words to add to a name, if there are load cases."""
    return "" if case == ONLY_CASE else f" in case {case}"


def remarks(findings: Sequence[Finding], kind: str) -> list[tuple[str, str]]:
    """Each of the "caveats" or "notes" once, after the results that have it.

    A goal's sentences that differ only in their figures are given once, for its worst such case.
    """
    places: dict[str, list[str]] = {}
    for finding in findings:
        alike: dict[tuple[str, int], dict[str, str]] = {}
        for case in dict.fromkeys([finding.worst_case, *finding.results]):
            seen = []
            for sentence in getattr(finding.results[case], kind):
                seen.append(words := re.sub(r"-?\d[\d.]*(e[+-]?\d+)?", "", sentence))
                alike.setdefault((words, seen.count(words)), {})[case] = sentence
        for by_case in alike.values():
            first = next(iter(by_case.values()))
            same = [case for case, sentence in by_case.items() if sentence == first]
            place = str(finding.name)
            if len(same) < len(finding.results):
                place += f" in {listing(same, most=4)}"
            if others := [case for case in by_case if case not in same]:
                place += f" (and with other figures in {listing(others, most=4)})"
            places.setdefault(first, []).append(place)
    return [(", ".join(own), sentence) for sentence, own in places.items()]
