"""ADAF for one block: the maximum of G, its beamformers, and how far to trust them.

Signals are rows. With W an orthonormal basis of a user's beam signals, V one of its pilot matrix and
C(φ) = (V ⊙ rotation(φ)) Wᴴ, the paper's G is tr (I - C Cᴴ)⁻¹ plus a constant.
"""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, T, energy, gemm, product, rotation, whiten
from adaf.phy.numerics.factorisations import complete_rows, eigen_rows
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import multiply

# The columns of the result table. EVIDENCE is -log det(I - C Cᴴ) at the peak, and RIVAL at the next best.
CFO, EVIDENCE, RIVAL, CURVATURE, OFFSET, SIGNAL, BRANCH_GAIN, FADING, DELAY = range(9)
_COLUMNS = 9

_COARSE_STEP, _SCAN_STEP = 0.37, 0.2  # The main lobe is ±1 wide.
_BEND = 0.3 * np.pi**2  # C''' is close to -2 · _BEND · C'.
_LOADING = 1e-9  # Keeps a noiseless block invertible; it is 90 dB down, so it moves nothing else.
_MAX_STEPS = 40


@kernel
def solve(
    block: Complex,
    columns: Integer,
    subspaces: Complex,
    starts: Integer,
    branches: Integer,
    bases: Complex,
    ranks: Integer,
    responses: Complex,
    delay_forms: Complex,
    convincing: Real,
    users: Integer,
    limit: float,
    tolerance: float,
    weight_scale: float,
    weights: Complex,
) -> Real:
    """Return one table row per entry of `users`.

    User k's directions in `block` [N, M] are rows starts[k] to starts[k+1] of `subspaces` [*, M]; or, unless
    `columns` is empty, the block's columns that those entries of it name. It keeps branches[k]
    of them. `bases` [K, L, N] holds each V, of rank ranks[k], and `responses` [K, L, *] its rows' responses
    on some subcarriers; `delay_forms` give their mean delays. The search covers ±`limit`, and stops at JSFA's
    peak if its evidence passes convincing[k]. Unless `weights` is empty, the users' [M, branches[k]]
    beamformers are written to it, one after another, times `weight_scale`.
    """
    table, written = np.zeros((len(users), _COLUMNS)), 0
    antennas = block.shape[1]
    signals = block.T.copy() if len(columns) else product(subspaces, N, block, T)
    for index in range(len(users)):
        k, row = users[index], table[index]
        count, basis = starts[k + 1] - starts[k], bases[k, : ranks[k]]
        own = slice(starts[k], starts[k + 1])
        beams = np.empty((count, len(block)), np.complex128)
        for q in range(count):
            source = signals[columns[own][q] if len(columns) else starts[k] + q]
            for n in range(len(source)):
                beams[q, n] = source[n]
        reduction = np.empty((0, count), np.complex128)
        if count > branches[k]:
            reduction = _strongest_directions(beams, branches[k])
            beams = product(reduction, N, beams, N)
        whitener = _whitener(beams)
        white = product(whitener, N, beams, N)
        overlap, explained = white, 0.0
        if convincing[k] < np.inf:
            start, explained = _coarse(basis, beams, limit)
            overlap = _climb(basis, white, start, limit, tolerance, False, row)
        # A strong neighbour can mislead JSFA, and a wide search can hold several peaks.
        if not (row[EVIDENCE] > convincing[k] and abs(row[CFO]) < limit and row[CURVATURE] > 0):
            overlap = _scan(basis, white, limit, tolerance, row)
            turned = np.empty(basis.shape, np.complex128)
            _turned(basis, row[CFO], turned)
            explained = energy(product(turned, N, beams, H))
        row[SIGNAL] = explained
        if len(weights):
            form = delay_forms[k, : ranks[k], : ranks[k]]
            filters = product(_branches(overlap, responses[k, : ranks[k]], form, row), N, whitener, N)
            if len(reduction):
                filters = product(filters, N, reduction, N)
            out = weights[written : written + antennas * branches[k]].reshape(antennas, -1)
            written += out.size
            if len(columns):
                out[:] = 0
                for q in range(count):
                    for i in range(branches[k]):
                        out[columns[own][q], i] = weight_scale * filters[i, q]
            else:
                gemm(subspaces[own], T, filters.astype(np.complex64), T, out, weight_scale, 0.0)
    return table


@kernel
def _whitener(rows: Complex) -> Complex:
    gram = product(rows, N, rows, H)
    loading = 1e-30
    for q in range(len(rows)):
        loading += _LOADING * gram[q, q].real / len(rows)
    for q in range(len(rows)):
        gram[q, q] += loading
    whiten(gram)
    return gram


@kernel
def _strongest_directions(beams: Complex, keep: int) -> Complex:
    """Return orthonormal rows [keep, Q] for the beams' principal components, by subspace iteration."""
    directions: Complex = np.zeros((keep, len(beams)), np.complex128)
    for q in range(keep):
        directions[q, (2 * q + 1) * len(beams) // (2 * keep)] = 1
    for _ in range(2):
        rows = product(directions, N, beams, N)
        directions = product(product(_whitener(rows), N, rows, N), N, beams, H)
        directions = product(_whitener(directions), N, directions, N)
    return directions


@kernel
def _turned(basis: Complex, cfo: float, out: Complex) -> None:
    """Write V ⊙ rotation(cfo), and as many of its derivatives in the CFO as `out` has rows for."""
    rank, size = basis.shape
    turn = rotation(cfo, size)
    for first in range(0, len(out), rank):
        for i in range(rank):
            multiply(basis[i], turn, out[first + i])
        for n in range(size if first + rank < len(out) else 0):
            time = (2 * n - size + 1) * (np.pi / size)
            turn[n] = complex(-time * turn[n].imag, time * turn[n].real)


@kernel
def _coarse(basis: Complex, beams: Complex, limit: float) -> tuple[float, float]:
    """Return JSFA's estimate, the CFO at which the pilot explains most of the beams, and that energy."""
    points = max(3, int(np.ceil(2 * limit / _COARSE_STEP)))
    step, rank = 2 * limit / points, len(basis)
    turned = np.empty((points * rank, basis.shape[1]), np.complex64)
    for i in range(points):
        _turned(basis, (i + 0.5) * step - limit, turned[i * rank : (i + 1) * rank])
    overlaps = product(turned, N, beams.astype(np.complex64), H)
    cost, peak = np.empty(points), 0
    for i in range(points):
        cost[i] = np.log(energy(overlaps[i * rank : (i + 1) * rank]) + 1e-30)
        peak = i if cost[i] > cost[peak] else peak
    return (_vertex(cost, peak) + 0.5) * step - limit, np.exp(cost[peak])


@kernel
def _vertex(cost: Real, peak: int) -> float:
    middle = min(max(peak, 1), len(cost) - 2)
    bend = cost[middle - 1] - 2 * cost[middle] + cost[middle + 1]
    vertex = middle + (cost[middle - 1] - cost[middle + 1]) / (2 * bend) if bend < 0 else peak
    return float(min(max(vertex, peak - 0.45), peak + 0.45))


@kernel
def _scan(basis: Complex, white: Complex, limit: float, tolerance: float, row: Real) -> Complex:
    """Find the best peak of the evidence on a grid, and climb G from there; fill `row` and return C."""
    points = max(3, int(np.ceil(2 * limit / _SCAN_STEP)))
    step, cost, turned = 2 * limit / points, np.empty(points), np.empty(basis.shape, np.complex128)
    top, bottom = -np.inf, np.inf
    for i in range(points):
        _turned(basis, (i + 0.5) * step - limit, turned)
        overlap = product(turned, N, white, H)
        cost[i] = -whiten(_complement(product(overlap, N, overlap, H), len(basis)))
        top, bottom = max(top, cost[i]), min(bottom, cost[i])
    cfo, evidence, rival = 0.0, -1.0, 0.0
    for i in range(points):
        if cost[i] < max(cost[max(i - 1, 0)], cost[min(i + 1, points - 1)], bottom + 0.4 * (top - bottom)):
            continue
        _climb(basis, white, (i + 0.5) * step - limit, limit, 0.01, True, row)
        if abs(row[CFO] - cfo) > 0.4:
            rival = max(rival, min(row[EVIDENCE], evidence))
        if row[EVIDENCE] > evidence:
            cfo, evidence = row[CFO], row[EVIDENCE]
    overlap = _climb(basis, white, cfo, limit, tolerance, False, row)
    if not row[CURVATURE] > 0 or not abs(row[CFO] - cfo) < 0.2:
        # G has no peak here, as when a pilot trades CFO for delay; the evidence does.
        overlap = _climb(basis, white, cfo, limit, 0.01, True, row)
    row[EVIDENCE], row[RIVAL] = evidence, rival
    return overlap


@kernel
def _complement(gram: Complex, rank: int) -> Complex:
    """Return I - S for the leading square S of `gram`."""
    out = np.empty((rank, rank), np.complex128)
    for i in range(rank):
        for j in range(rank):
            out[i, j] = -gram[i, j]
        out[i, i] += 1 + 1e-13
    return out


@kernel
def _climb(
    basis: Complex, white: Complex, cfo: float, limit: float, tolerance: float, likelihood: bool, row: Real
) -> Complex:
    """Run safeguarded Newton steps to the nearest maximum of G, or of the evidence; fill `row`, return C.

    The steps are taken on 1/G, which is close to a parabola however narrow the peak of G is.
    """
    rank, size = basis.shape
    stack = np.empty((3 * rank, size), np.complex128)
    overlaps = np.empty((3 * rank, len(white)), np.complex128)
    low, high, step, last, stale = -np.inf, np.inf, 0.0, 0.0, True
    for _ in range(_MAX_STEPS):
        if stale:
            _turned(basis, cfo, stack)
            gemm(stack, N, white, H, overlaps, 1.0, 0.0)
        height, slope, bend = _derivatives(overlaps, row)
        if not stale and not height * abs(step) ** 3 < 0.003:
            stale = True  # The peak has turned out too sharp for the series.
            continue
        if likelihood:
            # The same steps, on the geometric mean of what G sums.
            height, slope = 1.0, row[OFFSET] * row[CURVATURE] / rank
            bend = slope * slope - row[CURVATURE] / rank
        if slope > 0:
            low = cfo
        else:
            high = cfo
        divisor = 2 * slope * slope - height * bend
        step = slope * height / divisor if divisor > 0 else np.sign(slope)
        target = min(max(cfo + min(max(step, -0.25), 0.25), -limit), limit)
        # Once the peak is bracketed, a step that leaves the bracket or fails to shrink gives way to
        # bisection.
        if (
            target != cfo
            and high - low < np.inf
            and not (low < target < high and abs(target - cfo) < 0.6 * abs(last))
        ):
            target = (low + high) / 2
        step, cfo = target - cfo, target
        last = step
        for i in range(rank):
            for q in range(len(white)):
                overlaps[i, q] += step * (overlaps[rank + i, q] + step / 2 * overlaps[2 * rank + i, q])
                overlaps[rank + i, q] += step * (
                    overlaps[2 * rank + i, q] - step * _BEND * overlaps[rank + i, q]
                )
        # The step must be short both against the peak's width and against the main lobe's.
        if not step * step * ((divisor + slope * slope) / height**2 + 1000) > tolerance and (
            divisor > 0 or step == 0
        ):
            break
        # After one short step, C's Taylor series serves in place of the product.
        stale = likelihood or not stale or abs(step) > 0.02
    row[CFO] = cfo
    row[OFFSET] -= step
    return overlaps[:rank].copy()


@kernel
def _derivatives(overlaps: Complex, row: Real) -> tuple[float, float, float]:
    """Return G - L and its two derivatives from C, C' and C'' stacked; put the likelihood's in `row`."""
    rank = len(overlaps) // 3
    grams = product(overlaps, N, overlaps[: 2 * rank], H)
    root, changes = _complement(grams, rank), np.empty((2 * rank, rank), np.complex128)
    for i in range(rank):
        for j in range(rank):
            changes[i, j] = grams[rank + i, j] + np.conj(grams[rank + j, i])
            changes[rank + i, j] = (
                grams[2 * rank + i, j] + np.conj(grams[2 * rank + j, i]) + 2 * grams[rank + i, rank + j]
            )
    row[EVIDENCE] = -whiten(root)
    if np.isnan(row[EVIDENCE]):
        return np.nan, np.nan, np.nan
    # With A = (I - S)⁻¹, the derivatives of G are tr A S' A and tr A (S'' + 2 S' A S') A.
    inverse = product(root, H, root, N)
    moved = product(changes, N, inverse, N)
    first, second = moved[:rank], moved[rank:]
    twice = product(first, N, first, N)
    height, slope, bend, log_slope, log_bend = 1e-30 - rank, 0.0, 0.0, 0.0, 1e-30
    for i in range(rank):
        height += inverse[i, i].real
        log_slope += first[i, i].real
        log_bend += (twice[i, i] + second[i, i]).real
        for j in range(rank):
            slope += (first[i, j] * inverse[j, i]).real
            bend += ((second[i, j] + 2 * twice[i, j]) * inverse[j, i]).real
    row[CURVATURE], row[OFFSET] = -log_bend, -log_slope / log_bend
    return max(height, 1e-30), slope, bend


@kernel
def _branches(overlap: Complex, responses: Complex, delay_form: Complex, row: Real) -> Complex:
    """Return the noise-equalised ADAF vectors as rows, strongest first; put their gains in `row`."""
    rank, count = overlap.shape
    shares, vectors = eigen_rows(product(overlap, N, overlap, H))
    used = min(rank, count)
    filters = complete_rows(product(vectors[:used], N, overlap, N))
    spectra = product(vectors, N, responses, N)
    delayed = product(vectors, N, delay_form, N)
    gains = np.zeros(responses.shape[1])
    for i in range(used):
        share = max(shares[i], 0.0)
        left = max(1 - share, 1e-12)
        gain, scale = share / left, 1 / np.sqrt(left)
        row[BRANCH_GAIN] += gain
        for j in range(rank):
            row[DELAY] += gain * (delayed[i, j] * np.conj(vectors[i, j])).real
        for q in range(count):
            filters[i, q] *= scale
        for a in range(len(gains)):
            gains[a] += gain * (spectra[i, a].real ** 2 + spectra[i, a].imag ** 2)
    mean = inverse_mean = 0.0
    for gain in gains:
        mean += gain / len(gains)
        inverse_mean += 1 / (gain + 1e-30) / len(gains)
    row[DELAY] /= row[BRANCH_GAIN] + 1e-30
    row[FADING] = mean * inverse_mean
    return filters
