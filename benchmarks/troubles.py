"""Frames and slots with troubles, and healthy ones: `python -m benchmarks.troubles [--frames N] [KIND...]`.

In `mixed` frames, a user that is called ok must have a true BER of at most twice what its LLRs promise plus
0.02, and a CFO within 6 cfo_std. A `healthy` frame should draw no warning. `frames` and `slots` have one
trouble each. Where they fail a warning should name it, and none should assert another.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed
from scipy import special

from adaf import Cell, Detection, InputError, Layout, Receiver, Scenario, simulate
from adaf.phy.frame.qam import BITS_PER_SYMBOL
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.simulator import Truth
from benchmarks import frame_causes, slot_causes

# No constant in the receiver was chosen on these seeds.
FIRST_SEED = 900_000
MODULATIONS = ("qpsk", "16qam", "64qam")
SIZES = (
    {
        "num_subcarriers": 64,
        "cp_length": 16,
        "num_taps": 8,
        "active_subcarriers": [*range(-26, 0), *range(1, 27)],
    },
    {"num_subcarriers": 64, "cp_length": 16, "num_taps": 10},
    {
        "num_subcarriers": 256,
        "cp_length": 18,
        "num_taps": 8,
        "active_subcarriers": [*range(-96, 0), *range(1, 97)],
    },
)
# Each is drawn into a frame with this chance.
CHANCE = 0.15
COUNTS = {"mixed": 2000, "healthy": 1000, "frames": 700, "slots": 660}
# Warnings that say what was seen or done, and assert no cause.
OBSERVATIONS = {"blocks_lost", "no_pilots_found", "unexplained_signal", "not_converged", "cause_unknown"}
OBSERVATIONS |= {"start_found", "phase_ambiguous"}


@dataclass(frozen=True)
class Drawn:
    cell: Cell
    stream: np.ndarray
    blocks: int
    truth: Truth
    story: dict[str, object]

    @property
    def hidden_turn(self) -> bool:
        """Whether the phase steps between blocks, by a turn that leaves the constellation much as it was."""
        degrees, at = self.story.get("phase_deg", (0, 0))
        return abs(degrees) > 45 and abs((degrees + 45) % 90 - 45) < 20 and at >= 1 and at % 1 < 0.25

    def detect(self, method: str = "joint") -> Detection:
        layout = Layout(start=0, num_blocks=self.blocks)
        return Receiver(self.cell).detect(self.stream, layout=layout, method=method, include_llrs=True)


def draw(seed: int, *, healthy: bool = False) -> Drawn:
    rng = np.random.default_rng([seed, 12])

    def pick(*options):
        return options[rng.integers(len(options))]

    def some(**options):
        return {name: value for name, value in options.items() if not healthy and rng.random() < CHANCE}

    users, size, blocks = pick(1, 2, 4, 4, 6), pick(*SIZES), pick(4, 8, 14, 14, 30)
    story = {
        "snr_db": round(rng.uniform(5 if healthy else -5, 30)),
        "modulation": pick(*MODULATIONS, "16qam"),
    }
    radios = some(
        speed_kmh=rng.uniform(0, 350),
        clock_ppm=rng.uniform(-40, 40, users).tolist(),
        phase_noise_deg=rng.uniform(0, 10),
        tx_image_db=rng.uniform(-40, -20),
        carrier_leak_db=rng.uniform(-35, -15),
        adc_bits=pick(4, 6, 8),
    )
    scenario = Scenario(
        aoa_deg=(np.linspace(45, 135, users) + rng.uniform(-6, 6, users)).tolist(),
        num_antennas=pick(16, 32, 32, 64),
        subcarrier_spacing_hz=30e3,
        modulation=story["modulation"],
        delay_profile=(pick(1.0, 0.7, 0.5) ** np.arange(size["num_taps"])).tolist(),
        **size,
        **radios,
    )
    made = simulate(scenario, snr_db=story["snr_db"], num_blocks=blocks + 1, seed=seed)
    cell, stream = made.cell, made.stream.copy()
    period = cell.num_subcarriers + cell.cp_length
    events = some(
        interferer_db=rng.uniform(-5, 15),
        gain_db=rng.uniform(-10, 10),
        phase_deg=rng.uniform(-180, 180),
        lost=pick(1, 2, 3, 7, 37),
        pilots_db=rng.uniform(-6, 6),
        cp_length=pick(0, cell.cp_length + 4),
        stated=pick(*(other for other in MODULATIONS if other != story["modulation"])),
    )
    if story["snr_db"] < 10:
        # Under so much noise no test could tell the constellations apart, or a few samples of spacing.
        events = {name: value for name, value in events.items() if name not in ("stated", "cp_length")}
    for name, value in list(events.items()):
        at = int(rng.integers(period // 2, blocks * period))
        events[name] = (round(value, 1) if isinstance(value, float) else value, round(at / period, 1))
        if name == "interferer_db":
            wave = np.exp(-1j * np.pi * np.cos(rng.uniform(0.5, 2.6)) * np.arange(cell.num_antennas))
            noise = rng.standard_normal((len(stream), 2)).view(complex) * 10 ** (value / 20) / np.sqrt(2)
            stream += noise * wave * ((np.arange(len(stream)) > at) == (rng.random() < 0.7))[:, None]
        elif name == "gain_db":
            stream[at:] *= 10 ** (value / 20)
        elif name == "phase_deg":
            stream[at:] *= np.exp(1j * np.radians(value))
        elif name == "lost":
            stream = np.delete(stream, np.s_[at : at + value], axis=0)
        elif name == "pilots_db":
            cell = replace(
                cell, users=[replace(user, pilot=user.pilot * 10 ** (value / 20)) for user in cell.users]
            )
        elif name == "stated":
            cell = replace(cell, modulation=value)
    if "cp_length" in events:
        # The blocks were cut rightly, but the cell misstates how far apart they were.
        cut = stream[: blocks * period].reshape(blocks, period, -1)[:, cell.cp_length :]
        cell = replace(cell, cp_length=events["cp_length"][0])
        stream = np.concatenate([cut[:, cut.shape[1] - cell.cp_length :], cut], axis=1).reshape(
            -1, cut.shape[2]
        )
    sizes = {"users": users, "antennas": cell.num_antennas, "active": len(cell.bins), "blocks": blocks}
    radios = {name: np.round(value, 1).tolist() for name, value in radios.items()}
    return Drawn(cell, stream, blocks, made.truth, sizes | story | radios | events)


def broken_promises(drawn: Drawn, detection: Detection) -> list[str]:
    """Describe each ok user whose bits or CFO are worse than it says."""
    broken = []
    for user, bits, cfo in zip(detection.users, drawn.truth.bits, drawn.truth.cfo, strict=True):
        if user.status != "ok":
            continue
        promised = special.expit(-np.abs(user.llrs.astype(float))).mean()
        sent = bits[: drawn.blocks - 1]
        ber = np.mean(user.bits != sent) if user.bits.shape == sent.shape else 0.5
        deviations = abs(user.cfo - cfo) / user.cfo_std
        if ber > 2 * promised + 0.02 or deviations > 6:
            broken.append(
                f"{user.user_id}: BER {ber:.3f}, promised {promised:.3f}, CFO {deviations:.1f} std out"
            )
    return broken


def bit_errors(drawn: Drawn, detection: Detection) -> np.ndarray:
    """Return each user's share of bits that are wrong or withheld."""
    sent = drawn.truth.bits[:, : drawn.blocks - 1]
    return np.array(
        [
            np.mean((user.bits != bits) | (user.llrs == 0)) if np.shape(user.bits) == bits.shape else 1
            for user, bits in zip(detection.users, sent, strict=True)
        ]
    )


def scored(failed: bool, named: bool, false: set[str], story: str) -> tuple[Counter[str], str]:
    counts = Counter(
        drawn=1, failed=int(failed), named=int(failed and named), misled=int(failed and bool(false))
    )
    counts["misled without failing"] = int(not failed and bool(false))
    return counts, story if false or (failed and not named) else ""


def run_frame(seed: int, method: str) -> tuple[Counter[str], str]:
    """A frame has failed if some user has lost more than 2% of its bits to the trouble."""
    healthy, rng = draw(seed, healthy=True), np.random.default_rng([seed, 24])
    name, (causes, apply) = [*frame_causes.TROUBLES.items()][seed % len(frame_causes.TROUBLES)]
    period = healthy.cell.num_subcarriers + healthy.cell.cp_length
    at = int(rng.integers(period, (healthy.blocks - 1) * period))
    cell, stream = apply(healthy.cell, healthy.stream, at, rng)
    before, after = healthy.detect(method), replace(healthy, cell=cell, stream=stream).detect(method)
    failed = (bit_errors(healthy, after) > bit_errors(healthy, before) + 0.02).any()
    codes = {warning.code for warning in after.warnings}
    # For a frame, low_sinr is a forecast of its errors, whatever their cause.
    false = codes - causes - OBSERVATIONS - {"low_sinr"} - {warning.code for warning in before.warnings}
    return scored(
        failed, bool(codes & causes), false, f"{seed} {name} at {at / period:.1f} {healthy.story} {codes}"
    )


def run_slot(seed: int) -> tuple[Counter[str], str]:
    """A slot has failed if a block is lost. Half of them are searched for. A wrong value misleads."""
    index, search = divmod(seed, 2)
    name, (cause, make) = [*slot_causes.TROUBLES.items()][index % len(slot_causes.TROUBLES)]
    slot = make(np.random.default_rng([seed, 24]))
    try:
        result = slot.decode(start="auto" if search else 0)
    except InputError as error:  # A search is refused if the stated slot is not there, or is not whole.
        words = {
            "slot_cut_off": "before",
            "wrong_slot_number": f"slot_number {slot.values.get('slot_number')},",
        }
        return scored(True, cause in words and words[cause] in error.detail, set(), f"{seed} {name} {error}")
    failed = any(
        not np.array_equal(user.transport_block, block)
        for user, block in zip(result.users, slot.blocks, strict=True)
    )
    named = [warning for warning in result.warnings if warning.code == cause]
    false = {warning.code for warning in result.warnings} - OBSERVATIONS - {cause}
    for warning in named:
        false |= {field for field, value in slot.values.items() if warning.values.get(field, value) != value}
        false |= {"symbol"} if slot.symbol is not None and warning.blocks != (slot.symbol,) else set()
    return scored(failed, bool(named), false, f"{seed} {name} {slot.values} {result.warnings}")


def run(kind: str, seed: int, method: str) -> tuple[Counter[str], str]:
    prepare_process()
    if kind in ("frames", "slots"):
        return run_frame(seed, method) if kind == "frames" else run_slot(seed)
    drawn = draw(seed, healthy=kind == "healthy")
    detection = drawn.detect(method)
    broken, codes = broken_promises(drawn, detection), [warning.code for warning in detection.warnings]
    # A forecast of many errors is due to a healthy frame that has them.
    width = BITS_PER_SYMBOL[drawn.story["modulation"]]
    codes = [
        code for code in codes if code != "low_sinr" or bit_errors(drawn, detection).max() < 0.05 / width
    ]
    ok = sum(user.status == "ok" for user in detection.users)
    counts = Counter(
        frames=1, warned=bool(codes), ok=ok, withheld=len(detection.users) - ok, broken=len(broken)
    )
    counts["broken by a hidden quarter turn"] = len(broken) * drawn.hidden_turn
    noted = broken or (kind == "healthy" and (codes or counts["withheld"]))
    return counts, f"{seed} {drawn.story} {codes} {broken}" if noted else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"some of {[*COUNTS]}; all by default")
    parser.add_argument("--frames", type=int, help=f"of each kind; by default {COUNTS}")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--method", default="joint")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for kind in arguments.kinds or COUNTS:
        seeds = arguments.first_seed + np.arange(arguments.frames or COUNTS[kind])
        total = Counter()
        for counts, note in Parallel(arguments.jobs, return_as="generator")(
            delayed(run)(kind, int(seed), arguments.method) for seed in seeds
        ):
            total.update(counts)
            if note:
                print(note, flush=True)
        print(kind, dict(total))


if __name__ == "__main__":
    main()
