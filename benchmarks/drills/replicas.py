"""Start two replicas together on an empty store, and train one cell through both at once."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Barrier

import click

from adaf.api.launch import local_server
from adaf.store.cells import CellStore
from benchmarks.drills.common import connect, database, ok, report, store_option, workload


def train_together(url, calls):
    with ExitStack() as stack, ThreadPoolExecutor(calls) as pool:
        servers = list(pool.map(lambda _: stack.enter_context(local_server(url)), range(2)))
        replicas = [stack.enter_context(connect(server.url)) for server in servers]
        before = ok(replicas[0].put("/cells/a", json=workload().cell))["version"]
        barrier = Barrier(calls)

        def train(index):
            barrier.wait()
            return ok(replicas[index % 2].post("/train", json=workload().train("a")))["version"]

        versions = sorted(pool.map(train, range(calls)))
        assert versions == list(range(before + 1, before + calls + 1))
        with CellStore(url) as store:
            stored = store.get("a")
        assert [user.training.weight for user in stored.cell.users] == [calls] * 2, "an update was lost"
        _read_after_write(replicas, rounds=calls // 4)
    return {"calls": calls, "version_rose_by": stored.version - before}


def _read_after_write(replicas, rounds):
    for index in range(rounds):
        writer, reader = replicas[index % 2], replicas[1 - index % 2]
        version = ok(writer.post("/train", json=workload().train("a")))["version"]
        assert ok(reader.post("/estimate", json=workload().estimate("a")))["cell_version"] == version


@click.command(help=__doc__)
@click.option("--calls", default=200, type=click.IntRange(4, 1000), show_default=True)
@store_option
def main(calls, stores):
    for kind in stores:
        with database(kind) as (url, _):
            report(kind, train_together(url, calls))


if __name__ == "__main__":
    main()
