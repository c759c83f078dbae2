"""Takes from the samples what the model of one channel for each subcarrier leaves out.

That is part of a large CFO's leakage, a neighbour's spill, and the symbols of a user who misses the prefix.
Such users are sent again, sample by sample, and are subtracted. The group's own are put back as modelled.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from adaf.nr.slot import offsets
from adaf.nr.slot.group import ALL_SYMBOLS, Group
from adaf.nr.slot.layout import NEIGHBOURHOOD
from adaf.nr.slot.ofdm import Slot, demodulate, modulate
from adaf.nr.slot.records import Belief, Reading, View
from adaf.nr.slot.views import holds

_LEAST_SPILL = 0.1  # Of the noise, on the nearest subcarrier.


def left_out(group: Group, reading: Reading) -> float:
    """Return about the leakage that the model leaves out for the worst user, over its noise."""
    sync, size = reading.sync, group.timing.size
    shares = 2 * np.sin(np.pi * (sync.cfos - reading.view.cfo)) ** 2 * sync.radii / size
    return float((shares * reading.course.snrs).max())


def cleaned(
    slot: Slot, view: View, group: Group, everyone: Iterable[tuple[Group, Reading, Sequence[Belief]]]
) -> View:
    """Return the view for `group`, given each group's last reading and what is believed of its data."""
    samples, modelled, band = None, np.zeros_like(view.spectrum[..., group.band]), group.band
    for other, reading, beliefs in everyone:
        if other.band.start > band.stop + NEIGHBOURHOOD or other.band.stop < band.start - NEIGHBOURHOOD:
            continue
        streams, sync, timing = other.layout.streams, reading.sync, other.timing
        users = [
            user
            for user, (cfo, snr) in enumerate(zip(sync.cfos, reading.course.snrs, strict=True))
            if (cfo - view.cfo) ** 2 * snr > _LEAST_SPILL or not holds(view, sync.centres[user], timing)
        ]
        if not users:
            continue
        samples = (
            slot.samples[:, : slot.start + timing.length + timing.size].copy() if samples is None else samples
        )
        grid = other.grid([belief.means for belief in beliefs])
        sent = offsets.turn(
            grid, ALL_SYMBOLS, streams, offsets.ramps(sync, replace(view, cfo=0.0), timing.middle)
        )
        heard = other.hear(grid, ALL_SYMBOLS, sync, view) if other is group else None
        for user in users:
            spectrum = np.zeros_like(view.spectrum)
            for stream in other.layout.places[user].streams.ravel().tolist():
                first, width = streams.firsts[stream], streams.widths[stream]
                channel = other.channel(reading, stream)
                spectrum[..., first : first + width] += channel * sent[stream, :, :width]
                if heard is not None:
                    modelled[..., group.span(stream)] += channel * heard[stream, :, :width]
            modulate(slot, spectrum, view.advance, sync.cfos[user], round(sync.centres[user]), samples)
    if samples is None:
        return view
    samples.flags.writeable = False
    result = demodulate(replace(slot, samples=samples), view.advance, view.cfo, view.centred)
    result.spectrum[..., band] += modelled
    return result
