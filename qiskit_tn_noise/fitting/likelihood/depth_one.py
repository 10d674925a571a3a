"""The exact likelihood of the local model for a layer applied once.

The bricks on the tiles fold into the prepared states, and those between into the effects. A shot's
probability is then a product of 4x4 matrices, one for each brick, whose shared index is the Pauli
index of a site between its two bricks.

Index legend: a, b preparations; x, y bases; u, v outcomes; i, j, o, p Pauli indices.
"""

import numpy as np

from ...channels.parameters import Parameters
from ...numerics.pauli import STATES
from ..solver.newton import Slope
from ..solver.sparse_matrix import Block
from .chain_kernel import ChainLikelihood
from .window_likelihood import WindowLikelihood

# A kind of array, and its site or index.
_Name = tuple[str, int]
# A factor's einsum, whose output is (keys..., outcomes..., left, right), and its operands' names.
_Factor = tuple[str, list[_Name]]


class DepthOneLikelihood:
    """Every shot's whole bit string. The windows supply the Fisher matrix."""

    def __init__(self, windows: WindowLikelihood) -> None:
        self._windows, data = windows, windows.data
        tiles = windows.tiles
        pool = len(STATES[data.states])
        self._factors: list[_Factor] = []
        keys, bits = [], []
        prepared = data.preparations.T.astype(int)
        basis = data.bases.T.astype(int)

        def add(subscripts: str, operands: list[_Name], key: np.ndarray, measured: int) -> None:
            self._factors.append((subscripts, operands))
            keys.append(key)
            bits.append(measured)

        for index, tile in enumerate(tiles):
            site = tile.sites[0]
            joint = ("brick", len(tiles) + index - 1)
            state = ("state", site)
            effect = ("effect", site)
            before = ("effect", site - 1)
            if tile.width == 1 and index:
                # A lone site meets the joint on its left first, and is measured with the next.
                operands = [joint, before, ("tile", index), state]
                add("opij,xuo,jk,ak->xauip", operands, basis[site - 1] * pool + prepared[site], 1)
            elif tile.width == 1:
                add("jk,ak->aj", [("tile", index), state], prepared[site], 0)
            else:
                if index:
                    key = basis[site - 1] * 3 + basis[site]
                    add("opij,xuo,yvp->xyvuij", [joint, before, effect], key, 2)
                else:
                    add("xuo->xuo", [effect], basis[site], 1)
                operands = [("tile", index), state, ("state", site + 1)]
                add("opij,ai,bj->abop", operands, prepared[site] * pool + prepared[site + 1], 0)
        add("xuo->xuo", [("effect", data.num_qubits - 1)], basis[-1], 1)
        self._bits = bits
        self._kernel = ChainLikelihood(data.shots, np.transpose(keys), bits)
        self._last: tuple[Parameters, float, np.ndarray] | None = None
        self._fisher: tuple[int, list[Block]] = (0, [])

    def loss_and_gradient(self, parameters: Parameters) -> tuple[float, np.ndarray]:
        if self._last is not None and self._last[0] is parameters:
            return self._last[1:]
        tiles = self._windows.tiles
        slots = self._windows.slots(parameters)
        spam = parameters.spam()
        states = self._windows.data.states
        arrays: dict[_Name, np.ndarray] = {}
        for index, k in enumerate(slots):
            ptm = parameters.slots[k].brick(parameters.values[parameters.spans[k]]).ptm
            kind, ptm = ("tile", ptm @ tiles[index].ptm) if index < len(tiles) else ("brick", ptm)
            arrays[kind, index] = ptm.reshape((4,) * 2 * parameters.slots[k].width)
        for site, vectors in enumerate(spam.prepared_states(states)):
            arrays["state", site] = vectors
            arrays["effect", site] = spam.povms[site]

        raw = [np.einsum(spec, *(arrays[name] for name in names)) for spec, names in self._factors]
        shapes = [(1, 4), *[(4, 4)] * (len(raw) - 2), (4, 1)]
        loss, by_table = self._kernel(
            [t.reshape(-1, 2**b, *s) for t, b, s in zip(raw, self._bits, shapes, strict=True)]
        )
        by = {name: np.zeros_like(array) for name, array in arrays.items()}
        for (spec, names), table, gradient in zip(self._factors, raw, by_table, strict=True):
            inputs, output = spec.split("->")
            for position, name in enumerate(names):
                indices = inputs.split(",")
                operands = [arrays[other] for other in names]
                target = indices[position]
                indices[position] = output
                operands[position] = gradient.reshape(table.shape)
                by[name] += np.einsum(f"{','.join(indices)}->{target}", *operands)

        by_brick: list[np.ndarray | None] = [None] * len(parameters.slots)
        for index, k in enumerate(slots):
            if index < len(tiles):
                by_brick[k] = by["tile", index].reshape(tiles[index].ptm.shape) @ tiles[index].ptm.T
            else:
                by_brick[k] = by["brick", index].reshape(16, 16)
        sites = range(parameters.num_qubits)
        by_povm = np.array([by["effect", site] for site in sites])
        by_error = [-2 * np.sum((by["state", site] * STATES[states])[:, 1:]) for site in sites]
        self._last = parameters, loss, parameters.gradient(by_brick, by_povm, np.array(by_error))
        return self._last[1:]

    def loss(self, parameters: Parameters) -> float:
        return self.loss_and_gradient(parameters)[0]

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        if refresh or self._fisher[0] != len(parameters.values):
            self._fisher = len(parameters.values), self._windows.slope(parameters, True).blocks
        return Slope(self.loss_and_gradient(parameters)[1], self._fisher[1])
