"""The mitigation map on tensor trains.

With U the ideal circuit and E the noisy one, the map is ``C = U E^-1``, and the observable to
measure in place of O is ``C^T O``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Literal

import numpy as np

from ...numerics import mpo
from ...numerics.graph import left_site
from ...numerics.mps import MPS
from ...numerics.pauli import keeps_identity
from ...numerics.pauli_sums import Terms, varies
from ..observable.noisy_steps import Step, Steps, WideStep, into_sheets

Tick = Callable[[], object]


# Added to the shares of the rows. A lower floor aims the bond better, but lets errors in the
# suppressed rows grow until they swamp the rest, which shows as a large lost norm.
FLOORS, SWAMPED = (0.02, 0.2), 0.03


def middle_out(
    steps: Steps, observable: Terms, bond: int, tick: Tick = lambda: None, *, focus: bool = True
) -> MPS:
    """``C^T O``, from the MPO that grows as ``C <- U_k C E_k^-1``.

    Only the rows of C that the observable reaches matter, and in a wide circuit they are far
    smaller than the others. So each output leg is stored times the weights of
    :func:`_row_weights`, and closed once its site has left the light cone. Without ``focus`` all
    rows in the cone count alike.
    """
    sheets = into_sheets(steps)
    trains = []
    for floor in FLOORS if focus else [1e30]:
        weights = _row_weights(sheets, observable, floor)
        trains.append(_weighted_map(sheets, weights, observable, bond, tick))
        if trains[-1].lost < SWAMPED:
            break
    return min(trains, key=lambda train: train.lost)


def _weighted_map(
    sheets: Sequence[list[Step] | WideStep],
    weights: list[list[np.ndarray]],
    observable: Terms,
    bond: int,
    tick: Tick,
) -> MPS:
    """Contract the map, and close its output legs with the observable.

    Index legend: a, b are outputs and i, j inputs of two sites; capitals are the new ones.
    """
    train = MPS([(np.eye(4)[: len(w)] * w[:, None]).reshape(1, -1, 1) for w in weights[0]], bond)
    for sheet, before, after in zip(sheets, weights, weights[1:], strict=False):
        if isinstance(sheet, WideStep):
            train.apply_mpo(list(map(_on_inputs, sheet.inverse, before)))
            continue
        for step, rightward in _sweep(train, sheet):
            inverse = step.inverse
            old, new = ([w[site] for site in step.sites] for w in (before, after))
            if len(old[0]) == 1:
                _apply_to_observable(train, step, inverse.T, rightward)
            elif len(old) == 1:
                ideal = new[0][:, None] * step.ideal[: len(new[0])] / old[0]
                train.apply_site(left_site(step.sites), np.kron(ideal, inverse.T))
            else:
                ideal = step.ideal.reshape(4, 4, 4, 4)[: len(new[0]), : len(new[1])]
                ideal = ideal * np.outer(*new)[:, :, None, None] / np.outer(*old)
                gate = np.einsum("ABab,ijIJ->AIBJaibj", ideal, inverse.reshape(4, 4, 4, 4))
                train.apply_pair(
                    left_site(step.sites), gate.reshape(4 * len(ideal), -1, 256), rightward
                )
        tick()
    closing = MPS.from_terms(observable, 1)
    rows = [t[:, : len(w)] / w[:, None] for t, w in zip(closing.tensors, weights[-1], strict=True)]
    train.apply_mpo(
        [np.einsum("lar,Ii->lIair", t, np.eye(4)).reshape(len(t), 4, -1, t.shape[2]) for t in rows],
        slack=4,
    )
    train.log_norm += closing.log_norm
    return train


def _on_inputs(tensor: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """A site of the MPO that multiplies C by ``tensor`` from the right."""
    size = 4 * len(outputs)
    widened = np.einsum("Aa,liIr->lAIair", np.eye(len(outputs)), tensor)
    return widened.reshape(len(tensor), size, size, -1)


def _row_weights(
    sheets: Sequence[list[Step] | WideStep], observable: Terms, floor: float
) -> list[list[np.ndarray]]:
    """Before each sheet and after the last, how much each Pauli on each site matters.

    The observable's squared coefficients are a distribution over Paulis, which the ideal gates
    carry back in time. It is followed site by site, without correlations. A site outside the
    light cone has one weight only, for I.
    """
    varying = observable.select(varies(observable.paulis))
    shares = np.einsum("k,kqp->qp", varying.coefficients**2, np.eye(4)[varying.paulis])
    shares /= varying.norm**2
    in_cone = varies(observable.paulis.T)

    def weights() -> list[np.ndarray]:
        roots = np.sqrt(shares + floor)
        roots /= roots.max(axis=1, keepdims=True)
        return [root if inside else np.ones(1) for root, inside in zip(roots, in_cone, strict=True)]

    result = [weights()]
    for sheet in reversed(sheets):
        for step in [] if isinstance(sheet, WideStep) else sheet:
            span = list(step.sites)
            in_cone[span] = in_cone[span].any()
            joint = reduce(np.kron, shares[span]) @ step.ideal**2
            joint /= joint.sum()
            pair = joint.reshape(4, -1)
            shares[span] = [pair.sum(axis=1), pair.sum(axis=0)] if len(joint) == 16 else joint
        result.append(weights())
    return result[::-1]


def back_and_forth(
    steps: Steps, observable: Terms, bond: int, give_up: float, tick: Tick = lambda: None
) -> tuple[MPS, float] | None:
    """``C^T O`` and the ideal value, by taking O back to the start and forward again.

    This needs only an MPS, but one that can hold the evolved observable. The result is None once
    it has lost more than the share ``give_up`` of its squared norm.
    """
    sheets = into_sheets(steps)
    train = MPS.from_terms(observable, bond)
    for sheet in reversed(sheets):
        _apply_sheet(train, sheet, "ideal")
        tick()
        if train.lost > give_up:
            return None
    ideal = train.in_ground_state()
    for sheet in sheets:
        _apply_sheet(train, sheet, "inverse")
        tick()
    return train, ideal


def noisy_value(steps: Steps, observable: Terms, bond: int) -> float:
    """The observable's expectation value after the noisy circuit."""
    train = MPS.from_terms(observable, bond)
    for sheet in reversed(into_sheets(steps)):
        _apply_sheet(train, sheet, "noisy")
    return train.in_ground_state()


def _apply_sheet(
    train: MPS, sheet: list[Step] | WideStep, which: Literal["ideal", "noisy", "inverse"]
) -> None:
    """Apply the transposes of a sheet's maps to an observable."""
    if not isinstance(sheet, WideStep):
        for step, rightward in _sweep(train, sheet):
            _apply_to_observable(train, step, getattr(step, which).T, rightward)
    elif which != "ideal":
        train.apply_mpo(mpo.transposed(getattr(sheet, which)))


def _apply_to_observable(train: MPS, step: Step, matrix: np.ndarray, rightward: bool) -> None:
    if keeps_identity(matrix) and all(map(train.is_identity, step.sites)):
        return
    if len(matrix) == 4:
        train.apply_site(left_site(step.sites), matrix)
    else:
        train.apply_pair(left_site(step.sites), matrix.reshape(4, 4, 16), rightward)


def _sweep(train: MPS, sheet: list[Step]) -> Iterator[tuple[Step, bool]]:
    """The steps, starting from the end that is nearer to the center."""
    rightward = 2 * train.center <= sheet[0].sites[0] + sheet[-1].sites[0] + 1
    return ((step, rightward) for step in (sheet if rightward else reversed(sheet)))


def peak_bytes(num_qubits: int, bond: int, physical: int) -> int:
    """About the most memory that a train of this bond needs, with its work space."""
    reach = np.minimum(np.arange(num_qubits + 1), np.arange(num_qubits + 1)[::-1])
    bonds = np.minimum(bond, float(physical) ** np.minimum(reach, 8))
    stored = physical * (bonds[:-1] * bonds[1:]).sum()
    return int(8 * (stored + 2 * (physical * bonds.max()) ** 2))
