"""The measurements of `adaf bench`, on the paper's Fig. 4 layout with 128 antennas at 10 dB."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection

import numpy as np

from adaf.api.launch import local_server
from adaf.cli.speed.baseline import Baseline
from adaf.cli.speed.detection import BLOCKS, seconds_on_air
from adaf.cli.speed.timing import Task, Timing, interleaved, matmul_rate, two_thread_gain
from adaf.phy.estimation.effort import Effort
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.methods.joint.estimator import Joint
from adaf.phy.methods.protocol import Search
from adaf.phy.numerics.arrays import Complex
from adaf.phy.receiver import Receiver
from adaf.simulation.simulator import simulate
from adaf.store.wire import cell_to_wire
from adaf_client import Client, encode_tensor

METHODS = ("adaf", "joint")
_FRAMES = 16


@dataclass(frozen=True)
class Report:
    """`timings` are by task. `shares` are of the matrix-multiply rate, and `thread_gains` by method."""

    timings: dict[str, Timing]
    shares: dict[str, float]
    thread_gains: dict[str, float]
    matmul_rates: dict[str, float]
    frame_on_air: float


def measure(rounds: int, http: bool, tick: Callable[[], object]) -> Report:
    cell = simulate("fig4", num_blocks=1).cell
    frames = [simulate(cell, num_blocks=BLOCKS, seed=seed).frame for seed in range(_FRAMES)]
    blocks, model, receiver = [frame[0] for frame in frames], CellModel(cell), Receiver(cell)

    tasks = {"baseline": _cycling(Baseline(model).estimate, blocks)}
    for method in METHODS:
        tasks[f"{method} estimate"] = _cycling(partial(receiver.estimate, method=method), blocks)
        tasks[f"{method} detect"] = _cycling(partial(receiver.detect, method=method), frames)
    with ExitStack() as stack:
        if http:
            tasks |= stack.enter_context(_served(cell, blocks))
        timings = interleaved(tasks, rounds, tick)

    rates = {"double": matmul_rate(np.complex128), "single": matmul_rate(np.complex64)}
    shares = {
        "adaf": _adaf_operations(model) / timings["adaf estimate"].median / rates["double"],
        "joint": _joint_operations(model, blocks) / timings["joint estimate"].median / rates["single"],
    }
    calls = max(rounds // 2, 1)
    gains = {method: two_thread_gain(tasks[f"{method} estimate"], calls) for method in METHODS}
    # Two virtual cores may be one real one. A bare product, which never needs the GIL, shows the most to
    # expect.
    square = np.ones((200, 200), np.complex128)
    gains["product"] = two_thread_gain(lambda _: square @ square, calls)
    return Report(timings, shares, gains, rates, seconds_on_air(cell))


def _cycling(run: Callable[[Complex], object], inputs: list[Complex]) -> Task:
    return lambda index: run(inputs[index % len(inputs)])


@contextmanager
def _served(cell: Cell, blocks: list[Complex]) -> Iterator[dict[str, Task]]:
    """Yield tasks that call a real server on loopback."""
    with (
        local_server() as server,
        Client(server.url) as client,
        closing(HTTPConnection(server.url.removeprefix("http://"))) as connection,
    ):
        client.put_cell("bench", cell_to_wire(cell))

        def post(method: str, block: Complex) -> str:
            body = json.dumps({"cell_id": "bench", "method": method, "training_block": encode_tensor(block)})
            connection.request("POST", "/estimate", body, {"Content-Type": "application/json"})
            reply = connection.getresponse()
            document = json.loads(reply.read())
            if reply.status != 200:
                raise RuntimeError(f"the server refused a benchmark request: {document}")
            return reply.headers["Server-Timing"]

        def compute_seconds(method: str, block: Complex) -> float:
            return float(post(method, block).partition("dur=")[2]) / 1e3

        tasks = {}
        for method in METHODS:
            tasks[f"{method} /estimate compute"] = _cycling(partial(compute_seconds, method), blocks)
            tasks[f"{method} JSON round trip"] = _cycling(partial(post, method), blocks)
            tasks[f"{method} SDK round trip"] = _cycling(
                partial(client.estimate, "bench", method=method), blocks
            )
        yield tasks


def _adaf_operations(model: CellModel) -> float:
    """Count the real operations in the products that every estimate needs: whitening, search and weights."""
    cell = model.cell
    subspaces = (user_subspace(model, index) for index in range(len(cell.users)))
    beams = np.array([len(subspace.rows) for subspace in subspaces if subspace])
    per_user = (2 * cell.num_subcarriers + cell.num_antennas) * beams**2
    return 8.0 * float(np.sum(per_user + 6 * len(cell.delays) * cell.num_subcarriers * beams))


def _joint_operations(model: CellModel, blocks: list[Complex]) -> float:
    """Count those of the fit's Gram matrices, and of its model and the adjoint."""
    joint, search = Joint(model), Search((), 0.5)
    fits = [joint.cold(block / float(np.sqrt(np.mean(np.abs(block) ** 2))), search).found for block in blocks]
    return 8.0 * (
        Effort.for_frame(model).left - float(np.median([each.fit.effort.left for each in fits if each]))
    )
