"""The figures' numbers, as CSV."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from adaf.analysis.complexity import OperationCounts
from adaf.analysis.figures.runner import Point

_COLUMNS = (
    "metric series case antennas users snr_db value ci_low ci_high frames user_frames not_ok statuses seed"
)


def write_points(path: Path, points: Iterable[Point], seed: int) -> None:
    rows = (
        (
            point.metric,
            point.series,
            _as_text(point.case.label),
            point.case.scenario.num_antennas,
            len(point.case.scenario.aoa_deg),
            f"{point.snr_db:g}",
            *(f"{value:.3e}" for value in (point.value, point.low, point.high)),
            point.frames,
            point.users,
            point.failures.total(),
            " ".join(f"{status}:{count}" for status, count in sorted(point.failures.items())),
            seed,
        )
        for point in points
    )
    _write(path, _COLUMNS.split(), rows)


def write_counts(path: Path, counts: Mapping[str, OperationCounts]) -> None:
    rows = (
        (method, *(f"{value:.0f}" for value in (count.estimation, count.detection, count.total)))
        for method, count in counts.items()
    )
    _write(path, ("method", "estimation", "detection", "total"), rows)


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _as_text(text: str) -> str:
    """Keep a spreadsheet from reading a user's text as a formula, even one that splits on semicolons."""
    plain = "".join(letter if letter.isprintable() and letter != ";" else " " for letter in text)
    return f"'{plain}" if plain.lstrip().startswith(("=", "+", "-", "@")) else plain
