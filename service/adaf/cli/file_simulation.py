"""The work of `adaf simulate`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from adaf.captures import formats
from adaf.captures.outputs import check_output, writing
from adaf.captures.writing import write_simulation
from adaf.cli.endpoints import load_cell
from adaf.cli.scenario_files import load_scenario
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.wire import cell_to_wire


def simulate_to(
    file: Path,
    *,
    preset: str | None,
    scenario: Path | None,
    cell: Path | None,
    snr_db: float,
    num_blocks: int,
    seed: int,
    file_format: str | None,
    per_antenna: bool,
    force: bool,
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
    source = _source(preset, scenario, cell)
    simulation = simulate(
        source, snr_db=None if snr_db == math.inf else snr_db, num_blocks=num_blocks, seed=seed
    )

    stem = file.name.removesuffix(suffix)
    names = [file.name, f"{stem}.soundings{suffix}", f"{stem}.cell.json", f"{stem}.truth.npz"]
    # Some formats are many files. Making them apart first shows every name before any is replaced.
    with writing(file), TemporaryDirectory(prefix=".adaf-", dir=file.parent) as folder:
        frame, soundings, description, truth = (Path(folder, name) for name in names)
        write_simulation(frame, soundings, simulation, kind, per_antenna)
        document = cell_to_wire(simulation.cell).model_dump(mode="json", exclude_none=True)
        description.write_text(json.dumps(document, indent=1) + "\n")
        np.savez(truth, **asdict(simulation.truth))
        drafts = sorted(Path(folder).iterdir())
        for draft in drafts:
            check_output(file.with_name(draft.name), (), force)
            if any(
                path and path.resolve() == file.with_name(draft.name).resolve() for path in (cell, scenario)
            ):
                raise InputError("file_exists", f"{draft.name} is this command's input; choose another name")
        for draft in drafts:
            draft.replace(file.with_name(draft.name))
    click.echo(
        f"Wrote {', '.join(str(file.with_name(name)) for name in names)}" + ", by antenna" * per_antenna
    )


def _source(preset: str | None, scenario: Path | None, cell: Path | None) -> Scenario | Cell | str:
    if sum(choice is not None for choice in (preset, scenario, cell)) > 1:
        raise click.UsageError("give only one of --preset, --scenario and --cell")
    if cell is not None:
        return load_cell(cell)[1]
    if scenario is not None:
        return load_scenario(scenario)
    return preset or "fig4"
