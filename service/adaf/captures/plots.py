"""Pictures of results. Matplotlib is an extra, and no screen is needed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adaf.captures.outputs import drafting
from adaf.captures.results import Results
from adaf.captures.samples import need

SUFFIXES = (".png", ".pdf", ".svg")
_COLUMNS, _MOST_CONSTELLATIONS = 6, 24
# Worse values say nothing more, and would flatten the rest.
_FLOOR_DB, _WORST_EVM = -10, 200
_RED, _AMBER, _ORANGE = "#b3261e", "#f5b400", "#b94e00"
# By a tile's value in an inspection's `grid`.
_TILES = (
    ("", (1, 1, 1)),
    ("pilots", (0.1, 0.14, 0.19)),
    ("data", (0.8, 0.86, 0.95)),
    ("both", (0.5, 0.53, 0.55)),
)
# The warnings that name blocks: a colour, and how much of each block to cover.
_MARKS = {
    "blocks_lost": (_RED, 1),
    "phase_ambiguous": (_AMBER, 1),
    "interference": ("#8a63d2", 1),
    "timing_step": (_ORANGE, 0.15),
    "phase_step": ("#8a63d2", 0.15),
    "gain_step": ("#08756a", 0.15),
}


class Clock(NamedTuple):
    sample_rate_hz: float
    subcarrier_spacing_hz: float


def check_plotting() -> None:
    need("matplotlib.figure", "plot")


def frame_to_draw(results: Results) -> int:
    """Return the first frame in which blocks are named or a CRC fails, or else the first with a result."""
    found = (np.array(results.statuses) == "ok").any(axis=1)
    troubled = np.array(results.failed().any(axis=1))
    for code in _MARKS.keys() & results.warnings.keys():
        troubled[results.warnings[code][1]] = True
    return int(np.argmax(found * (1 + troubled)))


def plot_results(
    path: Path,
    results: Results,
    first: Mapping[str, Any],
    *,
    seen: Any = None,
    clock: Clock | None = None,
    noun: str = "frame",
) -> None:
    """Draw CFO and SINR by user, or through a recording, and the constellations of the `first` reply.

    `seen` is an inspection of that reply's frame, from the analysis or from a service. With it the frame is
    drawn as the console draws it.
    """
    users = first["users"]
    if seen:
        users = [
            {name: getattr(user, name) for name in ("user_id", "status", "equalized")} for user in seen.users
        ]
    decoded = [user for user in users if "equalized" in user][:_MOST_CONSTELLATIONS]
    rows, lanes = math.ceil(len(decoded) / _COLUMNS), min(0.5 * len(users), max(3, 0.16 * len(users)))
    heights = [3.2, *([lanes + 2.6, 2.4] if seen else []), *([2 * rows + 0.2] if rows else [])]
    figure = _figure(11, sum(heights))
    top, *below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _overview(top, results, clock, noun)
    name = f"{noun} {first['frame']}"
    if seen:
        below[0].suptitle(f"{name.capitalize()}: a lane for each user, with frequency upwards")
        _frame(below[0], seen, lanes)
        _traces(below[1], seen)
    if rows:
        below[-1].suptitle(f"Equalised symbols of {name}")
        for position, user in enumerate(decoded, 1):
            _constellation(below[-1].add_subplot(rows, _COLUMNS, position), user)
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


def _overview(panel: Any, results: Results, clock: Clock | None, noun: str) -> None:
    numbers, names = results.numbers, [_plain(name) for name in results.user_ids]
    cfo_axes, sinr_axes = panel.subplots(1, 2)
    if len(results) == 1:
        cfo_axes.errorbar(names, numbers["cfo"][0], 2 * numbers["cfo_std"][0], fmt="o", capsize=4, ms=4)
        sinr_axes.bar(names, numbers["sinr_db"][0])
        for axes in (cfo_axes, sinr_axes):
            axes.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 45))
            axes.set_xlim(-0.6, len(names) - 0.4)
    else:
        places, label = np.arange(len(results), dtype=float), noun
        # Separate recordings, and arrays of blocks, lie on no one clock.
        if clock and (np.diff(results.starts) > 0).all():
            places, label = np.array(results.starts) / clock.sample_rate_hz * 1e3, "ms from the first sample"
        for axes, name in ((cfo_axes, "cfo"), (sinr_axes, "sinr_db")):
            lines = axes.plot(places, numbers[name], ".-" if len(results) < 100 else "-", linewidth=1)
            axes.set_xlabel(label)
            axes.xaxis.get_major_locator().set_params(integer=label == noun)
        if (failed := results.failed()).any():
            lost = np.nan_to_num(numbers["sinr_db"][failed], nan=_FLOOR_DB)
            lines += sinr_axes.plot(places[np.nonzero(failed)[0]], lost, "x", color=_RED)
            names.append("CRC failed")
        panel.legend(lines, names, loc="outside right upper", ncols=math.ceil(len(names) / 12))
    cfo_axes.set(title="CFO" + " ± 2 standard deviations" * (len(results) == 1), ylabel="subcarrier spacings")
    if clock:
        hertz = clock.subcarrier_spacing_hz
        in_hertz = (lambda cfo: cfo * hertz, lambda hz: hz / hertz)
        cfo_axes.secondary_yaxis("right", functions=in_hertz).set_ylabel("Hz")
    sinr_axes.set(title="SINR", ylabel="dB")
    for axes in (cfo_axes, sinr_axes):
        axes.grid(alpha=0.3)


def _frame(panel: Any, seen: Any, height: float) -> None:
    """Draw each user's grid with the blocks that warnings name, over the SINR of each block."""
    lanes, sinr = panel.subplots(2, sharex=True, height_ratios=[height, 1.6])
    patch, shown = need("matplotlib.patches", "plot").Patch, dict[str, Any]()
    for k, user in enumerate(seen.users):
        box = (-0.5, len(user.grid) * seen.tiling.blocks - 0.5, k + 0.45, k - 0.45)
        # Widened, so that the smoothing which keeps lone pilot tones in sight does not blur the blocks.
        picture = np.array([colour for _, colour in _TILES])[
            user.grid.T.repeat(1024 // len(user.grid), axis=1)
        ]
        lanes.imshow(picture, extent=box, origin="lower", aspect="auto", interpolation="antialiased")
        shown |= {_TILES[kind][0]: patch(color=_TILES[kind][1]) for kind in np.unique(user.grid) if kind}
        for mark in user.trace.marks if user.trace else ():
            colour, width = _MARKS.get(mark.code, (_AMBER, 1))
            spans = [(block - 0.5, width) for block in mark.blocks]
            shown[mark.code] = patch(color=colour, alpha=0.7)
            lanes.broken_barh(spans, (k - 0.45, 0.9), color=colour, alpha=0.7, linewidth=0)
        if user.crc_ok is not None:
            text, colour = ("CRC passed", "green") if user.crc_ok else ("CRC failed", _RED)
            lanes.text(1.01, k, text, color=colour, va="center", transform=lanes.get_yaxis_transform())
        if user.trace:
            levels = np.maximum(user.trace.block_sinr_db, _FLOOR_DB)
            (shown[_plain(user.user_id)],) = sinr.plot(levels, ".-", color=f"C{k}", linewidth=1)
        else:
            lanes.text((seen.num_blocks - 1) / 2, k, user.status, color=_RED, ha="center", va="center")
    lanes.set_yticks(range(len(seen.users)), [_plain(user.user_id) for user in seen.users])
    lanes.set(xlim=(-0.5, seen.num_blocks - 0.5), ylim=(len(seen.users) - 0.5, -0.5))
    sinr.set(xlabel="block", ylabel="SINR, dB")
    sinr.xaxis.get_major_locator().set_params(integer=True)
    _widen(sinr, 10)
    panel.legend(shown.values(), shown, loc="outside lower center", ncols=8, frameon=False)


def _traces(panel: Any, seen: Any) -> None:
    phase, evm, delay = panel.subplots(1, 3)
    step = seen.tiling.subcarriers
    for k, user in enumerate(seen.users):
        if (trace := user.trace) is None:
            continue
        style = {"marker": ".", "markersize": 3, "linewidth": 1, "color": f"C{k}"}
        phase.plot(trace.phase_deg, **style)
        if trace.subcarrier_evm is not None:
            middles = seen.tiling.first_subcarrier + step * (np.arange(len(trace.subcarrier_evm)) + 0.5) - 0.5
            evm.plot(middles, np.minimum(100 * trace.subcarrier_evm, _WORST_EVM), **style)
        delay.plot(trace.delays, trace.delay_power_db, **style)
    phase.set(title="Phase, less its steady turn", xlabel="block", ylabel="degrees")
    evm.set(title="EVM by subcarrier", xlabel="subcarrier, from the carrier", ylabel="%", ylim=(0, None))
    delay.set(
        title="Delay profile", xlabel="samples after the stated timing", ylabel="dB from peak", ylim=(-40, 3)
    )
    _widen(phase, 10)
    for axes in (phase, evm, delay):
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)


def _widen(axes: Any, least: float) -> None:
    """Show at least so wide a range, so that noise looks small."""
    low, high = axes.get_ylim()
    more = max(least - (high - low), 0) / 2
    axes.set_ylim(low - more, high + more)
    axes.grid(alpha=0.3)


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
