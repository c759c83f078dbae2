"""The figures, as PNG. Needs the `plot` extra."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from math import ceil, floor, log10
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from adaf.analysis.complexity import OperationCounts
from adaf.analysis.figures.catalogue import MSE, SER, Figure, Sweep
from adaf.analysis.figures.runner import Point
from adaf.analysis.figures.trials import BOUND, JOINT_BOUND
from adaf.phy.methods import method_names

# Okabe and Ito's colours, which survive colour blindness; the markers survive grey print.
_SPARE_STYLES = cycle([("#56B4E9", "P"), ("#999999", "X"), ("#F0E442", "*")])
_STYLES: dict[str, dict[str, Any]] = {
    name: {"label": name, "color": color, "marker": marker}
    for name, (color, marker) in zip(method_names(), _SPARE_STYLES, strict=False)
} | {
    "joint": {"label": "joint", "color": "#0072B2", "marker": "o", "linewidth": 2.2, "zorder": 5},
    "adaf": {"label": "ADAF", "color": "#D55E00", "marker": "s", "linewidth": 2.2, "zorder": 4},
    "jsfa": {"label": "JSFA", "color": "#009E73", "marker": "^"},
    "ug": {
        "label": "UG",
        "color": "#CC79A7",
        "marker": "D",
        "linestyle": (0, (4, 2)),
        "markersize": 7.5,
        "zorder": 1.9,
    },
    "rmce-iic": {"label": "RMCE-IIC", "color": "#E69F00", "marker": "v"},
    "finite-sample": {
        "label": "finite-sample form",
        "color": "#7A3400",
        "linestyle": "-",
        "linewidth": 1.1,
        "zorder": 6,
    },
    "full": {"label": "paper's full form", "color": "#009E73", "linestyle": "-.", "zorder": 6},
    "simplified": {"label": "simplified forms", "color": "#E69F00", "linestyle": ":", "zorder": 6},
    "large-array": {"label": "large-array limit", "color": "#CC79A7", "linestyle": "--"},
    JOINT_BOUND: {"label": "joint bound", "color": "#222222", "linestyle": ":", "zorder": 6},
    BOUND: {
        "label": "single-user bound",
        "color": "#222222",
        "linestyle": "--",
        "linewidth": 1.1,
        "zorder": 6,
    },
}
_AXES = {MSE: "CFO MSE (subcarrier spacings²)", SER: "Symbol error rate"}
_INK = "#444444"

# A panel's metric and title, and its lines, each a style and its points.
_Panels = dict[tuple[str, str], list[tuple[dict[str, Any], list[Point]]]]


def draw_points(path: Path, sweep: Sweep, figure: Figure, points: Sequence[Point]) -> None:
    panels = _arrange(sweep, points)
    by_method = len({case.label for case in sweep.cases}) > 1
    columns = len(sweep.methods) if by_method else len(panels)
    rows = len(panels) // columns
    size = (max(3.1 * columns, 8), 3.0 * rows + 1.4) if by_method else (max(5.3 * columns, 8), 5.2)
    canvas = matplotlib.figure.Figure(figsize=size, layout="constrained")
    shared = len(figure.metrics) == 1
    grid = canvas.subplots(rows, columns, sharex=True, sharey=shared, squeeze=False)
    by_users = len({len(case.scenario.aoa_deg) for case in sweep.cases}) > 1
    for axes, ((metric, title), lines) in zip(grid.flat, panels.items(), strict=True):
        title += f", {sweep.snrs_db[0]:g} dB" if by_users else ""
        zero = _dress(axes, title, [point for point in points if point.metric == metric])
        for style, line in lines:
            places = [len(point.case.scenario.aoa_deg) if by_users else point.snr_db for point in line]
            _draw_line(axes, places, line, style, zero)
        if metric == MSE and not (by_method or by_users or sweep.forms) and len(sweep.snrs_db) > 1:
            _name_lines(axes, lines)
        axes.set_xlabel("Users" if by_users else "SNR (dB)")
        axes.set_ylabel(_AXES[metric] if rows == 1 else metric.upper())
        if by_users:
            axes.set_xticks([len(case.scenario.aoa_deg) for case in sweep.cases])
        if shared:
            axes.label_outer()
    styles = {style["label"]: style for lines in panels.values() for style, _ in lines}
    handles = [Line2D([], [], **style) for style in styles.values()]
    statuses = sorted({status.replace("_", " ") for point in points for status in point.failures})
    note = f"{sweep.trials} frames a point. Bands: 95% confidence."
    if statuses:
        note += f" Hollow markers: some users {' or '.join(statuses)}."
    legend = canvas.legend(
        handles=handles,
        loc="outside lower center",
        ncols=len(handles) if sum(len(str(h.get_label())) + 8 for h in handles) < 13 * size[0] else 4,
        frameon=False,
        fontsize=9.5,
        columnspacing=1.4,
        title=note,
        title_fontsize=8.5,
    )
    legend.get_title().set_color(_INK)
    _save(canvas, figure.title, path)


def draw_counts(path: Path, counts: Mapping[str, OperationCounts]) -> None:
    canvas = matplotlib.figure.Figure(figsize=(7, 3.4), layout="constrained")
    axes, places = canvas.subplots(), np.arange(3)
    for shift, (method, count) in zip((-0.2, 0.2), counts.items(), strict=True):
        values, style = [count.estimation, count.detection, count.total], _STYLES[method]
        bars = axes.barh(places + shift, values, 0.38, color=style["color"], label=style["label"], log=True)
        axes.bar_label(bars, [f"{value:.2e}" for value in values], padding=4)
    axes.set_yticks(places, ["CFO estimation", "Data detection", "Overall"])
    axes.set(xlim=(1e4, 3e11), xlabel="Complex multiplications per frame")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    canvas.legend(loc="outside lower center", ncols=2, frameon=False)
    _save(canvas, "Operation counts: M = N = 64, K = 9, L = 10", path)


def _arrange(sweep: Sweep, points: Sequence[Point]) -> _Panels:
    """Compare methods within a panel; or, where the cases are degrees of one impairment, compare those."""
    labels = list(dict.fromkeys(case.label for case in sweep.cases))
    lines: dict[tuple[str, int, str, str], list[Point]] = defaultdict(list)
    for point in sorted(points, key=lambda point: [*_STYLES].index(point.series)):
        lines[point.metric, point.case.scenario.num_antennas, point.series, point.case.label].append(point)
    panels: _Panels = defaultdict(list)
    for (metric, antennas, series, label), line in sorted(lines.items(), key=lambda item: item[0][:2]):
        if len(labels) == 1:
            panels[metric, f"{antennas} antennas"].append((_STYLES[series], line))
        elif series in sweep.methods:
            shade = colormaps["viridis"](0.85 * (1 - labels.index(label) / (len(labels) - 1)))
            title = f"{_STYLES[series]['label']}, {antennas} antennas"
            panels[metric, title].append(
                ({"label": label, "color": shade, "marker": "o", "markersize": 4}, line)
            )
            if label == labels[-1] and metric == MSE:
                # A side cluster adds power, so the cases' bounds can differ; the lowest holds for all.
                bounds = [lines[metric, antennas, BOUND, each] for each in labels]
                panels[metric, title].append((_STYLES[BOUND], min(bounds, key=lambda bound: bound[0].value)))
    return panels


def _draw_line(
    axes: Axes, places: Sequence[float], line: Sequence[Point], style: dict[str, Any], zero: float
) -> None:
    x, values = np.array(places), np.array([point.value or zero for point in line])
    style = {"linewidth": 1.5, "markersize": 5.5, **style}
    axes.plot(x, values, **style)
    if len(line) == 1 and "marker" not in style:
        axes.axhline(values[0], **style)
    if "marker" in style:
        low, high = [max(point.low, zero) for point in line], [point.high for point in line]
        if len(line) == 1:
            axes.vlines(x, low, high, color=style["color"], alpha=0.3, linewidth=12)
            axes.set_xticks(x)
        counted = [point.value > 0 for point in line]
        axes.fill_between(x, low, high, where=counted, color=style["color"], alpha=0.16, linewidth=0)
        failed = np.array([bool(point.failures) for point in line])
        axes.plot(x[failed], values[failed], **{**style, "linestyle": "", "markerfacecolor": "white"})


def _name_lines(axes: Axes, lines: Sequence[tuple[dict[str, Any], list[Point]]]) -> None:
    """Write each method's name beside the end of its curve, moving names up where they would collide."""
    bottom, top = axes.get_ylim()
    height = 0.0
    for style, line in sorted(lines, key=lambda pair: pair[1][-1].value):
        if "marker" in style:
            height = max(line[-1].value, height * (top / bottom) ** 0.045)
            place: dict[str, Any] = {
                "xy": (line[-1].snr_db, height),
                "xytext": (9, 0),
                "textcoords": "offset points",
            }
            axes.annotate(style["label"], color=style["color"], va="center", weight="bold", size=9.5, **place)


def _dress(axes: Axes, title: str, points: Sequence[Point]) -> float:
    """Set up a logarithmic panel, and return the height of the row for points with no errors."""
    shown = [point.value or point.high / 4 or 1e-20 for point in points]
    bottom, top = min(shown) / 2.5, 1.5 if points[0].metric == SER else max(shown) * 2.5
    ticks = {10.0**power: f"$10^{{{power}}}$" for power in range(ceil(log10(bottom)), floor(log10(top)) + 1)}
    zero = bottom / 2.5
    if not all(point.value for point in points):
        ticks[zero], bottom = "0", zero / 1.8
        axes.axhspan(bottom, zero * 1.8, color="#F1F1F1", zorder=0)
    axes.set_yscale("log")
    if len(ticks) > 1:
        axes.set_yticks(list(ticks), ticks.values())
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(bottom, top)
    axes.set_title(title, fontsize=11, color=_INK)
    axes.grid(color="#E4E4E4", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
    return zero


def _save(canvas: matplotlib.figure.Figure, title: str, path: Path) -> None:
    canvas.suptitle(title, fontsize=13, fontweight="bold", parse_math=False)
    canvas.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    canvas.savefig(path, format="png", dpi=120, pil_kwargs={"optimize": True})
