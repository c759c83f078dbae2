"""Send schemathesis's requests to every route of a private server, then odd frames and slots.

Every slot also goes down one stream. Any 5xx is a failure, and so is a stream that closes.

One request for each distinct fault is saved, with the server's traceback.
"""

import json
import tempfile
import time
from collections import Counter
from itertools import count

import click
import hypothesis
import requests
import schemathesis
from hypothesis import strategies as st
from websockets.sync.client import connect

from adaf.api.examples import CELLS
from adaf.api.launch import local_server
from adaf.api.routes.pusch import STREAM
from benchmarks.drills.common import report
from benchmarks.drills.fuzz_slots import odd_slot, retransmission
from benchmarks.drills.odd_frames import OddFrames

_JSON = "application/json"
_CASES_A_ROUND = 100


class Fuzzer:
    def __init__(self, server, session, stream):
        self._server, self._session, self._stream = server, session, stream
        self.statuses, self.routes, self.faults = Counter(), Counter(), {}
        self.odd_frames, self.messages, self._cell = 0, 0, None

    def operations(self):
        document = self._session.get(f"{self._server.url}/openapi.json", timeout=120).json()
        schema = schemathesis.openapi.from_dict(document)
        for path, verbs in document["paths"].items():
            for verb, entry in verbs.items():
                examples = entry.get("requestBody", {}).get("content", {}).get(_JSON, {}).get("examples", {})
                yield schema[path][verb], [example["value"] for example in examples.values()]

    def fuzz(self, operation, examples, seed, cases):
        """Send generated cases. Few get past validation, so also graft their fields onto valid examples."""
        options = {"media_type": _JSON} if examples else {}
        modes = list(schemathesis.GenerationMode) if examples else [schemathesis.GenerationMode.POSITIVE]
        ids = {
            name: value for name, value in (("cell_id", "lab"), ("user_id", "u0")) if name in operation.path
        }
        self._put("lab", CELLS["One user"])

        def call(case):
            self.routes[operation.label] += 1
            request = case.as_transport_kwargs(base_url=self._server.url)
            self._note(self._session.request(**request, timeout=600))

        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=cases,
            database=None,
            deadline=None,
            phases=[hypothesis.Phase.generate],
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(
            st.one_of([operation.as_strategy(generation_mode=mode, **options) for mode in modes]),
            st.randoms(),
        )
        def run(case, random):
            call(case)
            fields = list(case.body.items()) if isinstance(case.body, dict) else []
            for field in fields:
                changes = dict([field, *random.sample(fields, random.randint(0, 1))])
                call(operation.Case(path_parameters=ids, body=random.choice(examples) | changes, **options))

        run()

    def send(self, verb, path, body=None):
        reply = self._session.request(verb, self._server.url + path, json=body, timeout=600)
        self._note(reply)
        return reply

    def send_odd_frames(self, seed):
        cell, calls = OddFrames(seed).requests("odd")
        self.odd_frames += 1
        if self._put("odd", cell):
            for path, body in calls:
                self.send("POST", path, body)
            self.send("DELETE", "/cells/odd")
        for path, body in odd_slot(seed):
            if (reply := self.send("POST", path, body)).ok and path == "/pusch":
                self.send("POST", path, retransmission(body, reply.json(), seed))

    def _put(self, cell_id, cell):
        self._cell = cell
        return self.send("PUT", f"/cells/{cell_id}", cell)

    def note_silence(self, request):
        """The server has died or hung. If it died of a signal, the end of its log says where."""
        self._keep("no reply", request, self._server.log.read_text().splitlines()[-80:])

    def _note(self, reply):
        self._note_status(reply.status_code, reply.request, reply.text)
        if reply.request.path_url == "/pusch" and (body := reply.request.body):
            self.messages += 1
            # As bytes, JSON is a binary body with a wild header.
            if not self.messages % 10:
                self._stream.send(body if isinstance(body, bytes) else body.encode())
                assert b'"invalid_body"' in self._stream.recv(600)
            self._stream.send(body.decode(errors="replace") if isinstance(body, bytes) else body)
            answer = self._stream.recv(600)
            self._note_status(json.loads(answer).get("status", 200), reply.request, answer)

    def _note_status(self, status, request, text):
        self.statuses[status] += 1
        if status == 500:
            *_, last = (line for line in self._server.log.read_text().splitlines() if '"exception"' in line)
            trace = json.loads(last)["exception"].splitlines()
            *_, place = (line.strip() for line in trace if "/adaf/" in line)
            self._keep(f"{place}: {trace[-1].partition(':')[0]}", request, trace)
        elif status > 500:
            self._keep(f"{status} {json.loads(text)['code']}", request, [text])

    def _keep(self, name, request, trace):
        body = request.body.decode(errors="replace") if isinstance(request.body, bytes) else request.body
        fault = {"verb": request.method, "path": request.path_url, "body": body, "trace": trace}
        self.faults.setdefault(name, fault | {"stored_cell": self._cell})


def run_fuzzer(total, odd, *, seed=0, minutes=60, route=""):
    """Send at least `total` generated requests, then `odd` odd frames, unless the time runs out."""
    deadline = time.monotonic() + 60 * minutes
    # The defaults would let one lucky request compute for minutes.
    env = {"ADAF_MAX_WORK_GFLOP": "50", "ADAF_LOG_LEVEL": "warning", "PYTHONFAULTHANDLER": "1"}
    with (
        local_server(env=env) as server,
        requests.Session() as session,
        connect(
            server.url.replace("http", "ws") + STREAM, proxy=None, max_size=None, ping_interval=None
        ) as stream,
    ):
        session.trust_env = False
        fuzzer = Fuzzer(server, session, stream)
        operations = [entry for entry in fuzzer.operations() if route in entry[0].label]
        assert operations, f"no route has {route!r} in its name"
        cases = min(_CASES_A_ROUND, max(total // (4 * len(operations)), 1))
        rounds = count(seed * 10**6)
        try:
            while fuzzer.routes.total() < total and time.monotonic() < deadline:
                for operation, examples in operations:
                    fuzzer.fuzz(operation, examples, next(rounds), cases)
            while fuzzer.odd_frames < odd and time.monotonic() < deadline:
                fuzzer.send_odd_frames([seed, fuzzer.odd_frames])
        except (requests.ConnectionError, requests.Timeout) as error:
            fuzzer.note_silence(error.request)
    return fuzzer


@click.command(help=__doc__)
@click.option("--requests", "total", default=50_000, show_default=True, help="From schemathesis, at least.")
@click.option("--odd-frames", default=2000, show_default=True)
@click.option("--route", default="", help="Give schemathesis only the routes with this in their names.")
@click.option("--seed", default=0, show_default=True)
@click.option("--minutes", default=60, show_default=True, help="Stop, and fail, after about this long.")
def main(total, odd_frames, route, seed, minutes):
    began = time.monotonic()
    fuzzer = run_fuzzer(total, odd_frames, seed=seed, minutes=minutes, route=route)
    report("schemathesis", {"all": fuzzer.routes.total(), **fuzzer.routes})
    report("slots down the stream", fuzzer.messages)
    report("statuses, odd frames and the stream included", dict(sorted(fuzzer.statuses.items())))
    report("seconds", round(time.monotonic() - began))
    if fuzzer.faults:
        with tempfile.NamedTemporaryFile("w", prefix="adaf-faults-", suffix=".json", delete=False) as file:
            json.dump(fuzzer.faults, file, indent=1)
        raise click.ClickException("\n".join([f"these faults are in {file.name}", *fuzzer.faults]))
    if fuzzer.routes.total() < total or fuzzer.odd_frames < odd_frames:
        raise click.ClickException("the time ran out; raise --minutes")


if __name__ == "__main__":
    main()
