"""The graph algorithms of the cut. Each costs in proportion to the edges, or that times a logarithm."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.schemes.shards.links import Links

# Smaller shares are dropped as they spread, which keeps the scores sparse on any graph.
_TRACE = 1e-3
_STAYING = 0.2


class Graph:
    def __init__(self, links: Links, n: int) -> None:
        everyone = np.arange(n)
        self.degree = links.degree(n)
        source = np.concatenate([links.first, links.second, everyone])
        target = np.concatenate([links.second, links.first, everyone])
        # A walker stays with chance s, or else takes an edge by its weight: W = s·I + (1 − s)·weight/degree.
        going = np.tile((1 - _STAYING) * links.weight, 2) / self.degree[source[: 2 * len(links.weight)]]
        chance = np.concatenate([going, np.where(self.degree > 0, _STAYING, 1.0)])
        self._walk = sparse.csr_array((chance, (source, target)), shape=(n, n))

    def diffuse(self, label: Ints, hops: int) -> tuple[Ints, Ints, Floats]:
        """(node, label, score): the chance that a random walk from the node ends on that label.

        That is Wʰᵒᵖˢ·L, where L[node, label] is 1 for each node's own. Those labelled -1
        belong to no label.
        """
        nodes = np.flatnonzero(label >= 0)
        names, column = np.unique(label[nodes], return_inverse=True)
        scores = sparse.csr_array((np.ones(len(nodes)), (nodes, column)), shape=(len(label), len(names)))
        for _ in range(hops):
            scores = self._walk @ scores
            scores.data[scores.data < _TRACE] = 0.0
            scores.eliminate_zeros()
        node = np.repeat(np.arange(len(label)), np.diff(scores.indptr))
        return node, names[scores.indices], scores.data

    def divide(self, nodes: Ints, parts: int) -> list[Ints]:
        """Parts of nearly equal size that hang together, by halving along the longest way through."""
        if parts <= 1:
            return [nodes]
        ordered = nodes[_sweep(self._walk[nodes][:, nodes])]
        left = parts // 2
        half = len(nodes) * left // parts
        return self.divide(ordered[:half], left) + self.divide(ordered[half:], parts - left)


def _sweep(edges: "sparse.csr_array[np.float64]") -> Ints:
    """The nodes, piece by connected piece, each from one of its far ends to the other."""
    _, piece = csgraph.connected_components(edges, directed=False)
    ends = np.unique(piece, return_index=True)[1]
    hops = []
    for _ in range(3):
        hops.append(csgraph.dijkstra(edges, indices=ends, unweighted=True, min_only=True))
        ends = np.lexsort((hops[-1], piece))[np.cumsum(np.bincount(piece)) - 1]
    return np.lexsort((hops[1], hops[1] - hops[2], piece))
