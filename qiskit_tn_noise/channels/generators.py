"""The terms of a brick's generator. A brick is ``expm(sum(value * generator(term)))``.

A term's name lists one letter for each site of the brick, lowest site first:

=============  ===================================================================
``H:ZZ``       a rotation ``exp(-i value ZZ / 2)``
``G:ZX``       the same, as part of an ideal gate that noise within a layer is moved past
``S:XI``       a Pauli error at the rate ``value``, as in a ``PauliLindbladMap``
``T:IZ``       relaxation toward 0 of the site marked Z, at the rate ``value``
``D:XX+iYX``   the jump operator ``(XX + i YX) / 2``; the others use ``+``, ``-``, ``-i``
=============  ===================================================================

Rotations take any value. With the other values non-negative, the brick is a physical channel.
"""

import re
from functools import cache, reduce
from itertools import combinations, product

import numpy as np
from scipy.linalg import expm

from ..errors import TNNoiseError
from ..numerics.pauli import LETTERS, PAULIS, pauli_basis

_NAME = re.compile(r"([GHST]):([IXYZ]{1,2})|D:([IXYZ]{1,2})([+-]i?)([IXYZ]{1,2})")
_PHASES = {"+": 1, "-": -1, "+i": 1j, "-i": -1j}


@cache
def generator(term: str) -> np.ndarray:
    """The term's real matrix in the Pauli basis."""
    match = _NAME.fullmatch(term)
    if not match or len(match[3] or "") != len(match[5] or ""):
        raise TNNoiseError(f"{term!r} is not the name of a noise term.")
    kind, letters, first, phase, second = match.groups()
    if kind == "T":
        first = letters.replace("Z", "X")
        phase = "+i"
        second = letters.replace("Z", "Y")
    operator = (
        _matrix(letters) if not phase else (_matrix(first) + _PHASES[phase] * _matrix(second)) / 2
    )
    basis = pauli_basis(len(letters or first))
    if kind in ("G", "H"):
        images = -0.5j * (operator @ basis - basis @ operator)
    else:
        square = operator.conj().T @ operator
        images = operator @ basis @ operator.conj().T - (square @ basis + basis @ square) / 2
    return np.einsum("oab,iba->oi", basis, images).real / len(operator)


@cache
def generators(terms: tuple[str, ...], width: int) -> np.ndarray:
    """The terms' matrices, stacked."""
    return np.array([generator(term) for term in terms]).reshape(-1, 4**width, 4**width)


def _matrix(letters: str) -> np.ndarray:
    return reduce(np.kron, [PAULIS[LETTERS.index(letter)] for letter in letters])


@cache
def all_terms(width: int) -> tuple[str, ...]:
    """Every term of a brick on one or two sites."""
    paulis = ["".join(letters) for letters in product(LETTERS, repeat=width)][1:]
    lowered = [pauli for pauli in paulis if pauli.replace("I", "") == "Z"]
    same_as_lowered = {f"D:{z.replace('Z', 'X')}+i{z.replace('Z', 'Y')}" for z in lowered}
    jumps = [f"D:{a}{phase}{b}" for a, b in combinations(paulis, 2) for phase in _PHASES]
    return (
        *(f"{kind}:{pauli}" for kind in "SH" for pauli in paulis),
        *(f"T:{pauli}" for pauli in lowered),
        *(jump for jump in jumps if jump not in same_as_lowered),
    )


@cache
def support(term: str) -> tuple[int, ...]:
    """The offsets within its brick of the sites that the term acts on."""
    paulis = re.findall("[IXYZ]+", term[2:])
    return tuple(sorted({k for pauli in paulis for k, letter in enumerate(pauli) if letter != "I"}))


@cache
def on_support(term: str) -> str:
    """The term's name with only the letters of the sites that it acts on."""
    offsets = support(term)
    return term[:2] + re.sub("[IXYZ]+", lambda p: "".join(p[0][k] for k in offsets), term[2:])


@cache
def family(term: str) -> str:
    """One of pauli, rotation, zz, coupling, relaxation, dissipation and gate."""
    if term[0] == "H":
        return "rotation" if len(support(term)) == 1 else "zz" if term == "H:ZZ" else "coupling"
    return {"S": "pauli", "T": "relaxation", "D": "dissipation", "G": "gate"}[term[0]]


def exponential_derivatives(total: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The derivatives of ``expm(total)`` along each of the stacked ``directions``."""
    # Simpson's rule for the integral of expm(s total) direction expm((1 - s) total).
    intervals = 2 * (1 + int(4 * np.abs(total).sum(axis=0).max()))
    step = expm(total / intervals)
    powers = [np.eye(len(total))]
    for _ in range(intervals):
        powers.append(powers[-1] @ step)
    weights = np.r_[1, np.tile([4, 2], intervals // 2)[:-1], 1] / (3 * intervals)
    result = np.zeros_like(directions)
    for weight, before, after in zip(weights, powers, reversed(powers), strict=True):
        result += (weight * before) @ directions @ after
    return result
