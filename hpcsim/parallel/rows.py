"""Turning the ranks' blocks of a lattice into whole rows, which lie together in a file."""

from collections.abc import Iterator

import numpy as np

from hpcsim.kernels.aliases import Array
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.parallel.group import Group, wait_until

_BYTES_A_ROUND = 2**23
_ROWS = 6  # a tag that no other message within a group has


class RowExchange:
    def __init__(self, group: Group, subdomain: Subdomain) -> None:
        self._group, self._subdomain = group, subdomain
        self.messages = self.bytes = 0

    def whole_rows(self, plane: Array) -> Iterator[tuple[int, Array]]:
        """Yield this rank's share of a plane's whole rows, and where they start. It is collective.

        The ranks that lie side by side divide their rows among them.
        """
        subdomain, across = self._subdomain, self._subdomain.grid[1]
        own, top = plane[subdomain.owned.slices], subdomain.owned.top + subdomain.origin[0]
        if across == 1:
            yield top, own
            return
        edges, me, comm = subdomain.block_edges(1), subdomain.place[1], self._group.comm
        rounds = -(-len(own) * edges[-1] * own.itemsize // (across * _BYTES_A_ROUND))

        def rows(rank: int, turn: int) -> slice:
            part, parts = rank * rounds + turn, across * rounds
            return slice(part * len(own) // parts, (part + 1) * len(own) // parts)

        for turn in range(rounds):
            mine = rows(me, turn)
            whole = np.empty((mine.stop - mine.start, edges[-1]), own.dtype)
            whole[:, edges[me] : edges[me + 1]] = own[mine]
            for shift in range(1, across):
                target, source = (me + shift) % across, (me - shift) % across
                sent = np.ascontiguousarray(own[rows(target, turn)])
                got = np.empty((len(whole), edges[source + 1] - edges[source]), own.dtype)
                first = self._group.rank - me
                sending = comm.Isend(sent, first + target, _ROWS)
                wait_until(comm.Irecv(got, first + source, _ROWS).Test)
                wait_until(sending.Test)
                whole[:, edges[source] : edges[source + 1]] = got
                self.messages, self.bytes = self.messages + 1, self.bytes + sent.nbytes
            if len(whole):
                yield top + mine.start, whole
