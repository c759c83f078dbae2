"""ADAF for one block: the maximum of G, its beamformers, and how far to trust them.

Signals are rows. With W an orthonormal basis of a user's beam signals, V one of its pilot matrix and
C(φ) = (V ⊙ rotation(φ)) Wᴴ, the paper's G is tr (I - C Cᴴ)⁻¹ plus a constant.
"""

import numpy as np

from adaf.phy.arrays import Complex, Integer, Real
from adaf.phy.kernels.blas import H, N, T, complete_rows, eigen_rows, energy, gemm, product, rotation, whiten
from adaf.phy.kernels.jit import kernel

# The columns of the result table. EVIDENCE is -log det(I - C Cᴴ) at the peak, and RIVAL at the next best.
CFO, EVIDENCE, RIVAL, CURVATURE, OFFSET, SIGNAL, BRANCH_GAIN, FADING = range(8)
_COLUMNS = 8

_GRID_STEP = 0.3  # The main lobe is ±1 wide.
_LOADING = 1e-9  # Keeps a noiseless block invertible; it is 90 dB down, so it moves nothing else.
_MAX_STEPS = 40


@kernel
def solve(
    signals: Complex,
    columns: Integer,
    subspaces: Complex,
    starts: Integer,
    branches: Integer,
    bases: Complex,
    ranks: Integer,
    responses: Complex,
    convincing: Real,
    users: Integer,
    limit: float,
    tolerance: float,
    weights: Complex,
) -> Real:
    """Return one table row per entry of `users`.

    User k owns entries starts[k] to starts[k+1] of `columns`, which index `signals` [N, *], and the same
    rows of `subspaces` [*, M], which made those signals. It keeps branches[k] of them. `bases` [K, L, N]
    holds each V, of rank ranks[k], and `responses` [K, L, *] its rows' responses on some subcarriers. The
    search covers ±`limit`, and ends at the first peak with evidence above convincing[k]. Unless `weights`
    is empty, user k's [M, branches[k]] beamformers are written to it, from index M·starts[k].
    """
    table = np.zeros((len(users), _COLUMNS))
    size, antennas = len(signals), subspaces.shape[1]
    for index in range(len(users)):
        k, row = users[index], table[index]
        count, basis = starts[k + 1] - starts[k], bases[k, : ranks[k]]
        beams = np.empty((count, size), np.complex128)
        for q in range(count):
            column = columns[starts[k] + q]
            for n in range(size):
                beams[q, n] = signals[n, column]
        reduction = np.empty((0, count), np.complex128)
        if count > branches[k]:
            reduction = _strongest_directions(beams, branches[k])
            beams = product(reduction, N, beams, N)
        whitener = _whitener(beams)
        white = product(whitener, N, beams, N)
        overlap = _search(basis, beams, white, limit, tolerance, convincing[k], row)
        if len(weights):
            filters = product(_branches(overlap, responses[k, : ranks[k]], row), N, whitener, N)
            if len(reduction):
                filters = product(filters, N, reduction, N)
            out = weights[antennas * starts[k] : antennas * (starts[k] + branches[k])].reshape(antennas, -1)
            gemm(subspaces[starts[k] : starts[k + 1]], T, filters.astype(np.complex64), T, out, 1.0, 0.0)
        row[SIGNAL] = _pilot_energy(basis, beams, row[CFO])
    return table


@kernel
def _whitener(rows: Complex) -> Complex:
    gram = product(rows, N, rows, H)
    loading = _LOADING * energy(rows) / len(rows) + 1e-30
    for q in range(len(rows)):
        gram[q, q] += loading
    whiten(gram)
    return gram


@kernel
def _strongest_directions(beams: Complex, keep: int) -> Complex:
    """Return orthonormal rows [keep, Q] for the beams' principal components, by subspace iteration."""
    directions = np.zeros((keep, len(beams)), np.complex128)
    for q in range(keep):
        directions[q, (2 * q + 1) * len(beams) // (2 * keep)] = 1
    for _ in range(2):
        rows = product(directions, N, beams, N)
        directions = product(product(_whitener(rows), N, rows, N), N, beams, H)
        directions = product(_whitener(directions), N, directions, N)
    return directions


@kernel
def _pilot_energy(basis: Complex, rows: Complex, cfo: float) -> float:
    """JSFA's cost: the energy of `rows` that the pilot explains at this CFO."""
    turn = rotation(cfo, basis.shape[1])
    turned = np.empty_like(basis)
    for i in range(len(basis)):
        for n in range(len(turn)):
            turned[i, n] = basis[i, n] * turn[n]
    return energy(product(turned, N, rows, H))


@kernel
def _search(
    basis: Complex,
    beams: Complex,
    white: Complex,
    limit: float,
    tolerance: float,
    convincing: float,
    row: Real,
) -> Complex:
    """Climb G from JSFA's peaks, fill `row` for the best, and return its C.

    A strong neighbour can mislead JSFA, so an unconvincing result brings in the whitened beams' peaks too.
    """
    points = max(3, int(np.ceil(2 * limit / _GRID_STEP)))
    step = 2 * limit / points
    cost, trial = np.empty(points), np.zeros(_COLUMNS)
    best = np.zeros((len(basis), len(white)), np.complex128)
    row[EVIDENCE] = -1.0
    for attempt in range(2):
        for i in range(points):
            cost[i] = _pilot_energy(basis, white if attempt else beams, (i + 0.5) * step - limit)
        ceiling = np.inf
        for _ in range(4):
            peak = -1
            for i in range(points):
                local = cost[i] >= cost[max(i - 1, 0)] and cost[i] >= cost[min(i + 1, points - 1)]
                if local and cost[i] < ceiling and (peak < 0 or cost[i] > cost[peak]):
                    peak = i
            if peak < 0:
                break
            ceiling = cost[peak]
            middle = min(max(peak, 1), points - 2)
            bend = cost[middle - 1] - 2 * cost[middle] + cost[middle + 1]
            vertex = middle + (cost[middle - 1] - cost[middle + 1]) / (2 * bend) if bend < 0 else peak
            start = (min(max(vertex, peak - 0.5), peak + 0.5) + 0.5) * step - limit
            overlap = _climb(basis, white, start, limit, tolerance, trial)
            rival = row[RIVAL]
            if abs(trial[CFO] - row[CFO]) > 0.4:
                rival = max(rival, min(trial[EVIDENCE], row[EVIDENCE]))
            if trial[EVIDENCE] > row[EVIDENCE]:
                best = overlap
                for column in range(_COLUMNS):
                    row[column] = trial[column]
            row[RIVAL] = rival
            if row[EVIDENCE] > convincing and abs(row[CFO]) < limit:
                return best
    return best


@kernel
def _climb(basis: Complex, white: Complex, cfo: float, limit: float, tolerance: float, row: Real) -> Complex:
    """Run safeguarded Newton steps to the nearest maximum of G; fill `row` and return C there.

    The steps are taken on 1/G, which is close to a parabola however narrow the peak of G is.
    """
    rank, size = basis.shape
    stack = np.empty((3 * rank, size), np.complex128)
    overlaps = np.empty((3 * rank, len(white)), np.complex128)
    low, high, step = -np.inf, np.inf, 0.0
    for _ in range(_MAX_STEPS):
        turn = rotation(cfo, size)
        for i in range(rank):
            for n in range(size):
                time = (2 * n - size + 1) * (np.pi / size)
                value = basis[i, n] * turn[n]
                stack[i, n] = value
                stack[rank + i, n] = complex(-time * value.imag, time * value.real)
                stack[2 * rank + i, n] = complex(-time * time * value.real, -time * time * value.imag)
        gemm(stack, N, white, H, overlaps, 1.0, 0.0)
        height, slope, bend = _derivatives(overlaps, row)
        if slope > 0:
            low = cfo
        else:
            high = cfo
        divisor = 2 * slope * slope - height * bend
        step = slope * height / divisor if divisor > 0 else np.sign(slope)
        target = min(max(cfo + min(max(step, -0.25), 0.25), -limit), limit)
        if target < low or target > high:
            target = (low + high) / 2
        step, cfo = target - cfo, target
        if not step * step * (abs(bend) / height + 10) > tolerance:
            break
    row[CFO] = cfo
    row[OFFSET] -= step
    overlap = np.empty((rank, len(white)), np.complex128)
    for i in range(rank):
        for q in range(len(white)):
            overlap[i, q] = overlaps[i, q] + step * (
                overlaps[rank + i, q] + step / 2 * overlaps[2 * rank + i, q]
            )
    return overlap


@kernel
def _derivatives(overlaps: Complex, row: Real) -> tuple[float, float, float]:
    """Return G - L and its two derivatives from C, C' and C'' stacked; put the likelihood's in `row`."""
    rank = len(overlaps) // 3
    grams = product(overlaps, N, overlaps[: 2 * rank], H)
    root, first = np.empty((rank, rank), np.complex128), np.empty((rank, rank), np.complex128)
    for i in range(rank):
        for j in range(rank):
            root[i, j] = -grams[i, j]
            first[i, j] = grams[rank + i, j] + np.conj(grams[rank + j, i])
        root[i, i] += 1 + 1e-13
    row[EVIDENCE] = -whiten(root)
    inverse = product(root, H, root, N)
    square, moved = product(inverse, N, inverse, N), product(inverse, N, first, N)
    twice = product(moved, N, moved, N)
    height, slope, bend, log_slope, log_bend = 1e-30 - rank, 0.0, 0.0, 0.0, 1e-30
    for i in range(rank):
        height += inverse[i, i].real
        log_slope += moved[i, i].real
        log_bend += twice[i, i].real
        for j in range(rank):
            second = 2 * (grams[2 * rank + j, i] + grams[rank + j, rank + i])
            slope += (square[i, j] * first[j, i]).real
            bend += (square[i, j] * second + 2 * twice[i, j] * inverse[j, i]).real
            log_bend += (inverse[i, j] * second).real
    row[CURVATURE], row[OFFSET] = -log_bend, -log_slope / log_bend
    return max(height, 1e-30), slope, bend


@kernel
def _branches(overlap: Complex, responses: Complex, row: Real) -> Complex:
    """Return the noise-equalised ADAF vectors as rows, strongest first; put their gains in `row`."""
    rank, count = overlap.shape
    vectors = product(overlap, N, overlap, H)
    shares = eigen_rows(vectors)
    directions = product(vectors, N, overlap, N)
    used = min(rank, count)
    filters = np.zeros((count, count), np.complex128)
    for i in range(used):
        for q in range(count):
            filters[i, q] = directions[rank - 1 - i, q]
    complete_rows(filters, used)
    spectra = product(vectors, N, responses, N)
    gains = np.zeros(responses.shape[1])
    for i in range(used):
        share = max(shares[rank - 1 - i], 0.0)
        left = max(1 - share, 1e-12)
        row[BRANCH_GAIN] += share / left
        for q in range(count):
            filters[i, q] *= left**-0.5
        for a in range(len(gains)):
            gains[a] += (
                share / left * (spectra[rank - 1 - i, a].real ** 2 + spectra[rank - 1 - i, a].imag ** 2)
            )
    mean = inverse_mean = 0.0
    for gain in gains:
        mean += gain / len(gains)
        inverse_mean += 1 / (gain + 1e-30) / len(gains)
    row[FADING] = mean * inverse_mean
    return filters
