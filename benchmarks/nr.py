"""NR PUSCH: block error rates beside another receiver's, false blocks, error bars, and outside slots.

An outside slot is a folder with samples.npy, request.json (the body of /pusch, less its samples) and
truth.npz (`cfo`, and `transport_block_<user_id>`).
"""

import csv
import json
import runpy
import time
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import chain
from pathlib import Path

import click
import joblib
import numpy as np

from adaf import simulate_pusch
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.codeword import required_sinr_db
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.channels import complex_noise

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
FIGURES = Path(__file__).parents[1] / "docs/figures"
# Each curve's title and axis.
CURVES = {
    "cfo": (
        "5G NR uplink: blocks lost as carrier offsets grow",
        "Users' CFOs lie within (subcarrier spacings)",
    ),
    "snr": (
        "5G NR uplink: blocks lost with no carrier offset",
        "SNR per user, antenna and resource element (dB)",
    ),
}
LINES = {
    "peer": {"label": "Conventional: CFO from the phase between DM-RS", "color": "#D55E00", "marker": "s"},
    "adaf": {"label": "adaf", "color": "#0072B2", "marker": "o"},
}
TARGET_BLER = 0.1
STAGES = ("one_pass", "acquisition", "decision_directed")

jobs_option = click.option("--jobs", "-j", default=-1, help="Processes.  [default: one per core]")


@click.group(help=__doc__)
def main() -> None:
    pass


def score_slot(folder: Path) -> tuple[list[bool], list[float], float]:
    """Return whether each user's block came out, its CFO's error, and the CPU time."""
    prepare_process()
    request, truth = json.loads((folder / "request.json").read_text()), np.load(folder / "truth.npz")
    carrier, grants = Carrier(**request["carrier"]), [Grant(**user) for user in request["users"]]
    samples, began = np.load(folder / "samples.npy"), time.process_time()
    users = decode_pusch(samples, carrier, grants).users
    seconds = time.process_time() - began
    for user in users:
        if user.crc_ok and not np.array_equal(user.transport_block, truth[f"transport_block_{user.user_id}"]):
            raise click.ClickException(f"{folder}: a wrong block passed as user {user.user_id}'s")
    errors = np.array([user.cfo for user in users], float) - truth["cfo"]
    return [user.crc_ok for user in users], errors.tolist(), seconds


def in_parallel(function, items, jobs):
    return joblib.Parallel(jobs)(map(joblib.delayed(function), items))


@main.command()
@click.argument("folder", type=FOLDER)
@click.option("--out", type=click.Path(path_type=Path), help="Also write the table to this CSV file.")
@jobs_option
def score(folder: Path, out: Path | None, jobs: int) -> None:
    """Score the slots in FOLDER, by case. A case's slots are named NAME, NAME.1, NAME.2, ..."""
    slots, cases = sorted(path.parent for path in folder.glob("*/request.json")), defaultdict(list)
    if not slots:
        raise click.ClickException(f"{folder} has no folder with a request.json")
    for slot, scored in zip(slots, in_parallel(score_slot, slots, jobs), strict=True):
        cases[slot.stem].append(scored)
    rows = []
    for case, scores in [*cases.items(), ("all", [*chain(*cases.values())])]:
        passed, errors, seconds = (np.hstack(column) for column in zip(*scores, strict=True))
        rms = f"{np.sqrt(np.nanmean(errors**2)):.1e}"
        row = {"case": case, "sent": len(passed), "decoded": passed.sum(), "cfo_rms": rms}
        rows.append(row | {"median_cpu_ms": f"{1e3 * np.median(seconds):.1f}"})
    report(rows, out)


@main.command()
@click.argument("folder", type=FOLDER)
@click.option(
    "--out", type=FOLDER, default=FIGURES, help="For the CSVs and figures.  [default: docs/figures]"
)
@jobs_option
def curves(folder: Path, out: Path, jobs: int) -> None:
    """Draw block error rates against CFO and SNR, for us and for a peer on the same slots.

    FOLDER/peer.csv lists the slots, as cfo/VALUE/NAME or snr/VALUE/NAME in the column `slot`, and how many
    blocks of each the peer `decoded`.
    """
    with (folder / "peer.csv").open(newline="") as file:
        peer = {row["slot"]: int(row["decoded"]) for row in csv.DictReader(file)}
    points = defaultdict(lambda: defaultdict(Counter))
    scores = in_parallel(score_slot, [folder / slot for slot in peer], jobs)
    for (slot, theirs), (ours, _, _) in zip(peer.items(), scores, strict=True):
        curve, value, _ = slot.split("/")
        sent = len(ours)
        points[curve][float(value)].update(sent=sent, adaf_lost=sent - sum(ours), peer_lost=sent - theirs)
    for curve, counts in points.items():
        rows = [{curve: value, **counts[value]} for value in sorted(counts)]
        report(rows, out / f"nr_{curve}.csv")
        values = [row[curve] for row in rows]
        rates = {name: [row[f"{name}_lost"] / row["sent"] for row in rows] for name in LINES}
        draw(out / f"nr_{curve}.png", curve, values, rates, min(row["sent"] for row in rows))
        for name in LINES if curve == "snr" else ():
            click.echo(f"{name} reaches {TARGET_BLER:.0%} at {crossing(values, rates[name]):.2f} dB")


def crossing(values: list[float], rates: list[float]) -> float:
    """Return where a falling curve last comes down to the target, by a straight line between two points."""
    above = [index for index, rate in enumerate(rates) if rate > TARGET_BLER]
    if not above or (last := above[-1]) == len(rates) - 1:
        return np.nan
    return float(np.interp(TARGET_BLER, [rates[last + 1], rates[last]], [values[last + 1], values[last]]))


def draw(path: Path, curve: str, values: list[float], rates: dict[str, list[float]], sent: int) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    axes, (title, label) = figure.subplots(), CURVES[curve]
    for name, style in LINES.items():
        axes.plot(values, rates[name], linewidth=2.2, clip_on=False, zorder=3, **style)
    if curve == "cfo":
        axes.xaxis.set_major_formatter(lambda value, _: f"±{value:.1f}" if value else "0")
    else:
        axes.axhline(TARGET_BLER, color="#444444", linestyle=":", linewidth=1)
    axes.set(xlabel=label, ylabel=f"Block error rate ({sent} blocks a point)", ylim=(-0.03, 1.03))
    axes.set_title(title, loc="left", fontweight="bold")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="#E4E4E4")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def false_try(seed: int) -> dict[str, Counter]:
    """Decode noise, and a slot under a wrong RNTI. Short blocks at low rates pass a CRC most easily."""
    prepare_process()
    rng = np.random.default_rng(seed)
    carrier = Carrier(subcarrier_spacing_hz=30e3, fft_size=128, num_prb=8, slot_number=seed % 20)
    rnti, other = rng.choice(65536, 2, replace=False)
    grant = Grant(user_id="u", rnti=rnti, num_prb=rng.integers(2, 9), mcs_index=rng.integers(17))
    made = simulate_pusch(carrier, [grant], snr_db=20, seed=seed, num_antennas=int(rng.choice([1, 2, 4, 8])))
    tries = {
        "noise alone": (complex_noise(made.samples.shape, rng), grant),
        "wrong RNTI": (made.samples, replace(grant, rnti=other)),
    }
    if seed % 10 == 0:  # The control: a receiver that decodes nothing would pass the others.
        tries["right RNTI"] = made.samples, grant
    users = {name: decode_pusch(samples, carrier, [used]).users[0] for name, (samples, used) in tries.items()}
    return {
        name: Counter(
            tries=1, received=int(user.status == "ok"), blocks=int(user.transport_block is not None)
        )
        for name, user in users.items()
    }


@main.command("false-blocks")
@click.option("--tries", default=1000, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), help="Also write the table to this CSV file.")
@jobs_option
def false_blocks(tries: int, out: Path | None, jobs: int) -> None:
    """Count the transport blocks that come from noise alone, and from a wrong RNTI. Any is a failure."""
    totals = defaultdict(Counter)
    for counts in in_parallel(false_try, range(tries), jobs):
        for name, count in counts.items():
            totals[name].update(count)
    report([{"input": name, **count} for name, count in totals.items()], out)
    if totals["noise alone"]["blocks"] or totals["wrong RNTI"]["blocks"]:
        raise click.ClickException("a block came out that was never sent")


@main.command()
@click.argument("folder", type=FOLDER)
@click.option("--seed", default=1, show_default=True)
@click.option("--slots", default=100, show_default=True, help="Of each link.")
def links(folder: Path, seed: int, slots: int) -> None:
    """Count the blocks decoded on the LINKS of FOLDER/ordinary.py, by the stage that answered."""
    prepare_process()
    source, rows = runpy.run_path(str(folder / "ordinary.py")), []
    for name, link in source["LINKS"].items():
        rng, stages = np.random.default_rng(seed), Counter()
        for _ in range(slots):
            carrier, grants, samples, (block,) = source["slot"](rng, **link)
            (user,) = decode_pusch(samples, carrier, grants, diagnose=False).users
            stages[user.stage] += np.array_equal(user.transport_block, block)
        rows.append({"link": name[:17], "decoded": stages.total()} | {s[:13]: stages[s] for s in STAGES})
    report(rows, None)


def score_cfos(seed: int) -> list[tuple[str, float]]:
    """Return each user's stage, and its CFO's error over `cfo_std`, in a random slot on still channels."""
    prepare_process()
    rng = np.random.default_rng(seed)
    carrier, count = Carrier(subcarrier_spacing_hz=30e3, fft_size=512, num_prb=24), int(rng.integers(1, 5))
    fields = {"num_prb": int(rng.choice([4, 12, 24])), "mcs_index": int(rng.integers(2, 25))}
    fields |= {"dmrs_additional_position": int(rng.integers(3))}
    grants = [Grant(user_id=f"u{k}", rnti=1 + k, dmrs_ports=[k], **fields) for k in range(count)]
    antennas = count * int(rng.choice([2, 4, 8]))
    # Half of the slots are near the SNR at which they fail, where the later stages answer.
    margin = rng.uniform(0, 2.5) if seed % 2 else rng.uniform(3, 15)
    snr_db = required_sinr_db(grants[0]) + margin - 10 * np.log10(antennas - count + 1)
    changes = {"num_antennas": antennas, "max_cfo": rng.choice([0.02, 0.4]), "angular_spread_deg": 40}
    made = simulate_pusch(carrier, grants, snr_db=snr_db, seed=seed, **changes)
    users = decode_pusch(made.samples, carrier, grants, diagnose=False).users
    return [
        (user.stage if user.crc_ok else "CRC failed", (user.cfo - sent.cfo) / user.cfo_std)
        for user, sent in zip(users, made.truth.users, strict=True)
        if user.cfo is not None
    ]


@main.command()
@click.option("--seed", default=0, show_default=True, help="The first slot's.")
@click.option("--slots", default=2000, show_default=True)
@jobs_option
def deviations(seed: int, slots: int, jobs: int) -> None:
    """Hold `cfo_std` against the CFOs' errors, by the stage that answered."""
    scores = defaultdict(list)
    for stage, score in chain(*in_parallel(score_cfos, range(seed, seed + slots), jobs)):
        scores[stage].append(abs(score))
    report(
        [
            {
                "stage": stage,
                "users": len(own),
                "within two": f"{np.mean(np.less(own, 2)):.1%}",
                "past six": np.sum(np.greater(own, 6)),
            }
            for stage, own in sorted(scores.items())
        ],
        None,
    )


def report(rows: list[dict], out: Path | None) -> None:
    table = [[*rows[0]], *([*row.values()] for row in rows)]
    for first, *others in table:
        click.echo(f"{first!s:<18}" + "".join(f"{cell!s:>14}" for cell in others))
    if out:
        with out.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(table)


if __name__ == "__main__":
    main()
