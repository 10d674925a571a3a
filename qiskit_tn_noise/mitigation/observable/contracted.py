"""The modified observable from a tensor train, whose bond grows until the result settles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms, union
from ...progress import progress_bar
from ..inputs.options import Options
from . import networks
from .modified import MAX_TERMS, Modified, extrapolated
from .noisy_steps import Steps

# An MPS that loses this share of the evolved observable is no use, and a larger one is tried.
GIVE_UP = 0.02
# A coefficient's error falls about as the lost norm does. This factor allows for a slower fall.
_MARGIN = 1.5


def contract(
    steps: Steps, observable: Terms, basis: np.ndarray | None, options: Options
) -> tuple[Modified, float]:
    """The result, and its relative truncation error."""
    ideals = []

    def by_mps(bond: int, tick: networks.Tick) -> MPS | None:
        give_up = np.inf if options.method == "mps" else GIVE_UP
        found = networks.echo(steps, observable, bond, give_up, tick)
        ideals.append(found and found[1])
        return found and found[0]

    def by_mpo(bond: int, tick: networks.Tick) -> MPS:
        return networks.middle_out(steps, observable, bond, tick)

    candidates = []
    for method, function, physical in (("mps", by_mps, 4), ("mpo", by_mpo, 16)):
        if options.method not in ("auto", method):
            continue
        trains, change = _grow(function, physical, observable, options)
        if trains:
            candidates.append((change, method, trains))
            if change <= options.tolerance:
                break
    change, method, trains = min(candidates, key=lambda candidate: candidate[0])
    ideal = ideals[-1] if method == "mps" else None
    found = listed(observable, trains, method, basis)
    return replace(found, ideal=ideal, settled=change <= options.tolerance), change


def _grow(
    function: Callable[..., MPS | None], physical: int, observable: Terms, options: Options
) -> tuple[list[MPS], float]:
    """Double the bond until the result settles. Return the last trains, newest first."""
    trains: list[MPS] = []
    change = np.inf
    for bond in bond_ladder(observable.paulis.shape[1], physical, options):
        with progress_bar(f"Map at bond {bond}", options.progress, unit="sheet") as bar:
            train = function(bond, bar.update)
        if train is None:
            trains = []
            continue
        if not train.lost:
            return [train], 0.0
        trains = [train, *trains[:2]]
        change = _change(observable, trains)
        if change <= options.tolerance:
            break
    return trains, change


def bond_ladder(num_qubits: int, physical: int, options: Options) -> list[int]:
    """Bonds that double up to the largest that the options allow."""
    bond = options.max_bond
    while bond > 1 and networks.peak_bytes(num_qubits, bond, physical) > options.max_memory:
        bond = bond * 7 // 8
    ladder = [bond]
    while ladder[0] > 16 or (len(ladder) < 3 and ladder[0] > 1):
        ladder.insert(0, (ladder[0] + 1) // 2)
    return ladder


def _change(observable: Terms, trains: list[MPS]) -> float:
    """The truncation error of the largest terms, relative to their norm."""
    if len(trains) < 2:
        return np.inf
    paulis, _ = union(observable.paulis, trains[0].largest(16))
    levels = np.array([train.coefficients(paulis) for train in trains])
    changes = np.linalg.norm(np.diff(levels, axis=0), axis=1) / np.linalg.norm(levels[0])
    lost = np.array([train.lost for train in trains])
    if len(trains) < 3 or not (lost[1:] > 2 * lost[:-1]).all():
        return extrapolated(changes.tolist())
    return min(extrapolated(changes.tolist()), _MARGIN * lost[0] * (changes / np.diff(lost)).max())


def listed(observable: Terms, trains: list[MPS], method: str, basis: np.ndarray | None) -> Modified:
    train = trains[0]
    constant = np.zeros((1, len(train.tensors)), dtype=np.uint8)
    largest = train.largest(MAX_TERMS + len(observable.paulis), basis)
    paulis, (own, *_) = union(observable.paulis, constant, largest)
    coefficients, *coarser = (each.coefficients(paulis) for each in trains)
    if train.lost and not coarser:
        # With nothing to compare with, the whole correction is in doubt.
        coarser = [np.bincount(own, observable.coefficients, len(paulis))]
    # What truncation discarded is as unmeasured as what the list leaves out.
    unlisted = np.exp(2 * train.log_norm) * (1 + train.lost) - coefficients @ coefficients
    return Modified(
        observable,
        Terms(paulis, coefficients),
        float(np.sqrt(max(unlisted, 0))),
        method,
        train.max_bond,
        tuple(coarser),
    )
