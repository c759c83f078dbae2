"""Detects a run of frames from one recording, each starting from what the one before showed."""

from dataclasses import dataclass, field, replace

from adaf.phy.methods.protocol import Fit, Search
from adaf.phy.pipeline import Pipeline, Task
from adaf.phy.receiver import Receiver
from adaf.phy.records import UserState


@dataclass(eq=False)
class Memory:
    """The users' `last` states, and the `setting` (method, antennas, users and delays) in which they hold."""

    setting: object = None
    last: dict[int, UserState] = field(default_factory=dict)


class _Remembering(Pipeline):
    def __init__(self, pipeline: Pipeline, memory: Memory) -> None:
        vars(self).update(vars(pipeline))
        self._memory = memory

    def _fit(self, task: Task, search: Search) -> Fit:
        cell, memory = self.cell, self._memory
        users = [user.user_id for user in cell.users]
        setting = task.method, cell.num_antennas, task.clean.dropped, users, cell.delays.tolist()
        if setting == memory.setting:
            search = replace(search, last={} if search.thorough else memory.last)
        fit = super()._fit(task, search)
        pairs = zip(search.users, fit.users, strict=True)
        memory.setting = setting
        memory.last = {k: UserState(user.cfo, user.warm_start) for k, user in pairs if user.cfo is not None}
        return fit


class RunReceiver(Receiver):
    """Shares all that a `receiver` has computed. Unlike it, this has a `memory`, and so serves one thread."""

    def __init__(self, receiver: Receiver, memory: Memory) -> None:
        self.cell, self._pipeline = receiver.cell, _Remembering(receiver._pipeline, memory)
