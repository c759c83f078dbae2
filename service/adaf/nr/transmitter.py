"""A PUSCH transmitter, with one antenna for each layer and no precoding matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from adaf.nr import codeword
from adaf.nr.carrier import SUBCARRIERS_PER_PRB, Carrier
from adaf.nr.coding.modulation import symbols_of, unpacked
from adaf.nr.coding.uci_format import PARTS
from adaf.nr.grant import Grant
from adaf.nr.grid import data_mask, dmrs_grid
from adaf.nr.resources import check_fit
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Integer


@dataclass(frozen=True, slots=True, eq=False)
class Transmission:
    """One user's slot.

    `coded_bits` (uint8) are scrambled. `grid` is complex64 [layers, 14, subcarriers of the carrier], with
    data at unit power. `samples` [layers, T] come from it by a unitary inverse FFT.
    """

    coded_bits: Integer
    grid: Complex
    samples: Complex


def transmit(
    carrier: Carrier,
    grant: Grant,
    transport_block: ArrayLike | None = None,
    *,
    harq_ack: ArrayLike | None = None,
    csi1: ArrayLike | None = None,
    csi2: ArrayLike | None = None,
) -> Transmission:
    """Send a block and each part of UCI, as many bits as the grant says, given with no CRC.

    Leave out what the grant has none of. Raises `InputError` on bad input.
    """
    check_fit(carrier, grant)
    block = checked_bits(grant, "transport_block", transport_block, grant.transport_block_size)
    parts = zip(PARTS, (harq_ack, csi1, csi2), grant.uci_bits, strict=True)
    coded_bits, grid = fill_grid(carrier, grant, block, [checked_bits(grant, *part) for part in parts])
    # TS 38.211 sections 5.3.1 and 5.4.
    bodies = symbol_waveforms(carrier, grid) * carrier.symbol_phases[:, None]
    pieces = [bodies[:, i, np.arange(-prefix, carrier.fft_size)] for i, prefix in enumerate(carrier.prefixes)]
    return Transmission(coded_bits, grid, np.concatenate(pieces, axis=1))


def fill_grid(
    carrier: Carrier, grant: Grant, transport_block: Integer, uci: Sequence[Integer] = ()
) -> tuple[Integer, Complex]:
    """Return the scrambled bits and the layers' grid: TS 38.211 section 6.3.1."""
    labels = codeword.encode(grant, transport_block, uci)
    real, imaginary = symbols_of(labels, grant.bits_per_symbol)
    # Section 6.3.1.3: the layers take the symbols in turn.
    layers = (real + 1j * imaginary).reshape(-1, grant.num_layers).T
    if grant.transform_precoding:  # section 6.3.1.4
        layers = fft.fft(layers.reshape(-1, SUBCARRIERS_PER_PRB * grant.num_prb), norm="ortho").reshape(1, -1)
    grid = dmrs_grid(carrier, grant)
    grid[:, data_mask(carrier, grant)] = layers
    return unpacked(labels, grant.bits_per_symbol), grid


def symbol_waveforms(carrier: Carrier, grid: Complex) -> Complex:
    """Turn rows [..., subcarriers] into samples [..., N], with no prefix."""
    spectra = np.zeros((*grid.shape[:-1], carrier.fft_size), np.complex64)
    spectra[..., carrier.bins] = grid
    waveforms: Complex = fft.ifft(spectra, norm="ortho", overwrite_x=True)
    return waveforms


def checked_bits(grant: Grant, name: str, bits: ArrayLike | None, size: int) -> Integer:
    field = f"{name} of user {grant.user_id!r}"
    if bits is None and size:
        raise InputError("wrong_shape", f"{field} is missing; expected [{size}], one bit an entry")
    try:
        block = np.asarray(() if bits is None else bits)
    except ValueError:
        raise InputError("wrong_shape", f"{field} has rows of unequal length; expected [{size}]") from None
    if block.shape != (size,):
        raise InputError(
            "wrong_shape", f"{field} has shape {list(block.shape)}; expected [{size}], one bit an entry"
        )
    if block.dtype.kind not in "buif" or not ((block == 0) | (block == 1)).all():
        raise InputError("invalid_value", f"{field} holds values other than 0 and 1; expected only those")
    return block.astype(np.uint8)
