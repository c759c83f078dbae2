"""Detects a run of frames from one recording, each starting from what the one before showed."""

from dataclasses import dataclass, replace

from adaf.phy.methods.protocol import Fit, Search
from adaf.phy.pipeline import Pipeline, Task
from adaf.phy.receiver import Receiver


@dataclass(eq=False)
class Memory:
    """A fit's `precedent`, and the `setting` (method, antennas, users and delays) in which it holds."""

    setting: object = None
    precedent: object = None


class _Remembering(Pipeline):
    def __init__(self, pipeline: Pipeline, memory: Memory) -> None:
        vars(self).update(vars(pipeline))
        self._memory = memory

    def _fit(self, task: Task, search: Search) -> Fit:
        cell, memory = self.cell, self._memory
        users = [user.user_id for user in cell.users]
        setting = task.method, cell.num_antennas, task.clean.dropped, users, cell.delays.tolist()
        if setting == memory.setting:
            search = replace(search, precedent=memory.precedent)
        fit = super()._fit(task, search)
        memory.setting, memory.precedent = setting, fit.precedent
        return fit


class RunReceiver(Receiver):
    """Shares all that a `receiver` has computed. Unlike it, this has a `memory`, and so serves one thread."""

    def __init__(self, receiver: Receiver, memory: Memory) -> None:
        self.cell, self._pipeline = receiver.cell, _Remembering(receiver._pipeline, memory)
