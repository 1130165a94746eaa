"""Settings that a results file supplies where the experiment that continues it leaves them open."""

from typing import Literal, NamedTuple

from hpcsim.experiment import parsing
from hpcsim.experiment.parsing import Document
from hpcsim.experiment.paths import KeyPath
from hpcsim.experiment.sweep import Axis
from hpcsim.experiment.update import read_update


class Kept(NamedTuple):
    """Each is None if the default applies."""

    seed: int | None = None
    snapshot_replicas: int | None = None
    method: str | None = None
    edges: str | None = None
    background: str | Literal[False] | None = None
    leave: str | None = None  # what a pulse leaves where there is no background

    def left_open(self, document: Document, axes: list[Axis]) -> dict[KeyPath, object]:
        """Give those that the experiment has not chosen, but for the seed and the snapshots."""
        swept = {one.path: one.values for axis in axes for one in axis}
        found: dict[KeyPath, object] = {
            (key,): value
            for key, value in (("edges", self.edges), ("background", self.background))
            if value is not None and key not in document and (key,) not in swept
        }
        if self.method and ("update", "method") not in swept:
            updates = swept.get(("update",), [document.get("update", {})])
            if all(read_update(one).method == "auto" for one in updates):
                found["update", "method"] = self.method
        pulses = parsing.listed(document.get("pulse", [])) if self.leave else []
        for number, pulse in enumerate(pulses, 1):
            path = "pulse", str(number), "leave"
            named = "leave" in parsing.table(pulse, f"pulse.{number}", parsing.PULSE_KEYS)
            if not (named or any(path[:length] in swept for length in (1, 2, 3))):
                found[path] = self.leave
        return found
