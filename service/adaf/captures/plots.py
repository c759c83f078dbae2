"""Pictures of results. Matplotlib is an extra, and no screen is needed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.outputs import drafting
from adaf.captures.results import Results
from adaf.captures.samples import need

SUFFIXES = (".png", ".pdf", ".svg")
_COLUMNS, _MOST_CONSTELLATIONS = 6, 24


def check_plotting() -> None:
    need("matplotlib.figure", "plot")


def plot_results(path: Path, results: Results, first: Mapping[str, Any]) -> None:
    """Draw CFO and SINR by user, or by frame, and the constellations of the `first` frame with any."""
    decoded = [user for user in first["users"] if "equalized" in user][:_MOST_CONSTELLATIONS]
    rows = math.ceil(len(decoded) / _COLUMNS)
    figure = _figure(11, 3.6 + 2 * rows)
    top, *below = figure.subfigures(2, height_ratios=[3.6, 2 * rows]) if rows else [figure]
    numbers, names = results.numbers(), [_plain(name) for name in results.user_ids]
    cfo_axes, sinr_axes = top.subplots(1, 2)
    if len(results) == 1:
        cfo_axes.errorbar(names, numbers["cfo"][0], 2 * numbers["cfo_std"][0], fmt="o", capsize=4, ms=4)
        sinr_axes.bar(names, numbers["sinr_db"][0])
        for axes in (cfo_axes, sinr_axes):
            axes.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 45))
    else:
        for axes, name in ((cfo_axes, "cfo"), (sinr_axes, "sinr_db")):
            lines = axes.plot(numbers[name], ".-" if len(results) < 100 else "-", linewidth=1)
            axes.set_xlabel("frame")
            axes.xaxis.get_major_locator().set_params(integer=True)
        top.legend(lines, names, loc="outside right upper", ncols=math.ceil(len(names) / 12))
    cfo_axes.set(title="CFO" + " ± 2 standard deviations" * (len(results) == 1), ylabel="subcarrier spacings")
    sinr_axes.set(title="SINR", ylabel="dB")
    for axes in (cfo_axes, sinr_axes):
        axes.grid(alpha=0.3)
    for panel in below:
        panel.suptitle(f"Equalised symbols of frame {first['frame']}")
        for position, user in enumerate(decoded, 1):
            _constellation(panel.add_subplot(rows, _COLUMNS, position), user)
    _save(figure, path)


def plot_sectors(path: Path, users: Sequence[Mapping[str, Any]]) -> None:
    figure = _figure(8, 1.5 + 0.3 * len(users))
    axes = figure.subplots()
    angles, spreads = (
        np.array([user[key] for user in users], float) for key in ("aoa_deg", "angular_spread_deg")
    )
    axes.errorbar(angles, range(len(users)), xerr=spreads, fmt="o", capsize=4)
    axes.set_yticks(range(len(users)), [_plain(user["user_id"]) for user in users])
    axes.set(title="Sectors", xlim=(0, 180), xticks=range(0, 181, 30), xlabel="degrees from the array axis")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    _save(figure, path)


def _constellation(axes: Any, user: Mapping[str, Any]) -> None:
    if user["equalized"] is None:
        axes.text(0, 0, _plain(user["status"]), ha="center")
    else:
        points = user["equalized"].ravel()[:5000]
        axes.plot(points.real, points.imag, ".", markersize=2)
    axes.set(
        title=_plain(user["user_id"]), xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect=1, xticks=[], yticks=[]
    )


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's id as mathematics."""
    return text.replace("$", r"\$")


def _figure(width: float, height: float) -> Any:
    return need("matplotlib.figure", "plot").Figure((width, height), dpi=120, layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with drafting(path) as draft:
        figure.savefig(draft)
