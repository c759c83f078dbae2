"""The work of `adaf simulate`."""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np

from adaf.captures import formats
from adaf.captures.outputs import check_distinct, check_output, writing
from adaf.captures.writing import write_simulation
from adaf.cli.endpoints import load_cell
from adaf.cli.pusch_simulation import SlotRecording
from adaf.cli.scenario_files import load_changes, load_scenario
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.simulation.pusch import PRESETS
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import Simulation, Truth, simulate
from adaf.store.wire import cell_to_wire

_DEFAULT_BLOCKS = 14


def simulate_to(
    file: Path,
    *,
    preset: str | None,
    scenario: Path | None,
    cell: Path | None,
    snr_db: float,
    num_blocks: int | None,
    seed: int,
    file_format: str | None,
    per_antenna: bool,
    force: bool,
    **nr: Any,
) -> None:
    named, suffix = formats.suffix_of(file.name)
    kind = file_format or named
    if kind is None:
        raise InputError("unknown_format", f"the suffix of {file} names no format; give --format")
    if kind.removesuffix("73") != named and (named or kind.startswith("sigmf")):
        expected = list(formats.SUFFIXES[kind.removesuffix("73")])
        raise InputError(
            "invalid_value", f"{file} has suffix {suffix!r}; for {kind}, expected one of {expected}"
        )
    if per_antenna and kind not in formats.RAW:
        raise InputError(
            "invalid_value", f"--per-antenna is for {', '.join(formats.RAW)}; the format is {kind}"
        )
    check_output(file, (), force)
    noise, stem = None if snr_db == math.inf else snr_db, file.name.removesuffix(suffix)
    write: Callable[[list[Path]], None]
    if nr["slot"] or preset in PRESETS:
        if cell or num_blocks or (nr["slot"] and preset):
            raise click.UsageError(
                "NR slots come from --slot or an NR preset alone; leave out --cell and --num-blocks"
            )
        names = [file.name, f"{stem}.slot.json", f"{stem}.schedule.jsonl", f"{stem}.truth.npz"]
        changes = load_changes(scenario) if scenario else {}
        recording = SlotRecording(preset=preset, changes=changes, snr_db=noise, seed=seed, **nr)
        write = partial(recording.write, kind, per_antenna)
    elif given := [name for name, value in nr.items() if value is not None and value is not False]:
        raise click.UsageError(
            f"--{given[0].replace('_', '-')} is for NR slots; give --slot, or an NR preset"
        )
    else:
        names = [file.name, f"{stem}.soundings{suffix}", f"{stem}.cell.json", f"{stem}.truth.npz"]
        source, changes = _source(preset, scenario, cell)
        if num_blocks is None and not (isinstance(source, Cell) and source.num_blocks):
            num_blocks = _DEFAULT_BLOCKS
        simulation = simulate(source, snr_db=noise, num_blocks=num_blocks, seed=seed, **changes)
        write = partial(_write_frame, simulation, kind, per_antenna)

    # Some formats are many files. Making them apart first shows every name before any is replaced.
    inputs = dict.fromkeys(filter(None, (cell, scenario, nr["slot"], nr["schedule"])), "this command's input")
    with writing(file), TemporaryDirectory(prefix=".adaf-", dir=file.parent) as folder:
        write([Path(folder, name) for name in names])
        drafts = sorted(Path(folder).iterdir())
        for draft in drafts:
            check_distinct(file.with_name(draft.name), inputs)
            check_output(file.with_name(draft.name), (), force)
        for draft in drafts:
            draft.replace(file.with_name(draft.name))
    click.echo(
        f"Wrote {', '.join(str(file.with_name(name)) for name in names)}" + ", by antenna" * per_antenna
    )


def _write_frame(simulation: Simulation, kind: str, per_antenna: bool, paths: list[Path]) -> None:
    frame, soundings, description, truth = paths
    write_simulation(frame, soundings, simulation, kind, per_antenna)
    document = cell_to_wire(simulation.cell).model_dump(mode="json", exclude_none=True)
    description.write_text(json.dumps(document, indent=1) + "\n")
    np.savez(truth, **_arrays(simulation.truth))


def _source(
    preset: str | None, scenario: Path | None, cell: Path | None
) -> tuple[Scenario | Cell | str, dict[str, Any]]:
    if preset is not None and (scenario or cell):
        raise click.UsageError("give only one of --preset, --scenario and --cell, or --cell with --scenario")
    if cell is not None:
        return load_cell(cell)[1], {} if scenario is None else load_changes(scenario)
    return (preset or "fig4") if scenario is None else load_scenario(scenario), {}


def _arrays(truth: Truth) -> dict[str, Any]:
    """Users whose shapes differ get an array each: symbols_0, symbols_1 and so on."""
    arrays: dict[str, Any] = {}
    for name, value in vars(truth).items():
        ragged = isinstance(value, tuple)
        arrays |= {f"{name}_{k}": each for k, each in enumerate(value)} if ragged else {name: value}
    return arrays
