"""How a device may have changed since its last fit.

The parameters move along *modes*, such as one gate's error or one qubit's relaxation in all layers.
A mode's size is 1 where its quantity doubles. Beside that, each parameter moves a little by itself.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.special import softmax

from ...channels.parameters import SPAM_TERMS, Parameters
from ...layers import Layer
from ..solver.layout import families, spam_indices
from .profile_parameters import terms_and_gates

# A mode's size is drawn from one of these Gaussians. The first is the measured change of T1 in an
# hour. The others are for the qubits that swing twofold, and for faults.
_SPREADS = np.array([0.17, 0.5, 2.0, 10.0])[:, None]
_CHANCES = np.array([0.9, 0.08, 0.018, 0.002])[:, None]
#: The variance of a mode's size before the data has said anything.
MODE_VARIANCE = float(np.sum(_CHANCES * _SPREADS**2))

# What counts as a quantity's size if it is fitted as less: the usual one on a good device.
_LEAST = {
    "gate": 1e-4,
    "crosstalk": 2e-5,
    "qubit": 1e-4,
    "dephasing": 3e-4,
    "relaxation": 5e-4,
    "flip": 5e-3,
    "preparation": 2e-3,
}
# An angle's mode, in radians. Its first spread is then a detuning of 2 kHz over a layer of 150 ns.
_ANGLE = 0.01
# By itself a rate changes by this share, or as a small one would. A Pauli error may also come from
# nowhere, by a share of all those in its slot. Other terms change by the last number.
_OWN_SHARE = 0.2
_SLOT_SHARE = 0.05
_SMALL_RATE = 1e-4
_OWN_OTHERWISE = 1e-3
# What a term may be that the profile does not know, by its family.
_UNKNOWN = {"pauli": 2e-4, "relaxation": 2e-3, "rotation": 0.02, "zz": 0.02, "flip": 0.03}
_UNKNOWN_OTHERWISE = 5e-3
# What a term may have become where the data shows a change that no mode describes.
_FAULT = {"pauli": 0.01, "relaxation": 0.01, "dissipation": 3e-3, "preparation": 0.0}
_FAULT_OTHERWISE = 0.05

# A kind of mode, and the index and the change of each parameter that it moves.
_Mode = tuple[str, list[int], np.ndarray]


def drift_modes(
    parameters: Parameters, layers: Sequence[Layer], moving: np.ndarray
) -> sparse.csr_array:
    """The modes as columns, on the parameters in the mask ``moving``."""
    rows, columns, changes = [], [], []
    numbers: dict[int | str, int] = {}
    for own, (kind, indices, change) in enumerate(_modes(parameters, layers)):
        is_moving = moving[indices]
        if not is_moving.any():
            continue
        # Rates of one kind may also rise and fall together, all over the device.
        names: list[int | str] = [own] if kind == "angle" else [own, kind]
        for name in names:
            rows.append(np.array(indices)[is_moving])
            columns.append(np.full(is_moving.sum(), numbers.setdefault(name, len(numbers))))
            changes.append(change[is_moving])
    shape = (len(parameters.values), len(numbers))
    if not rows:
        return sparse.csr_array(shape)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(changes), places), shape=shape)


def _modes(parameters: Parameters, layers: Sequence[Layer]) -> Iterator[_Mode]:
    values = parameters.values
    members: dict[tuple, list[int]] = defaultdict(list)
    for index, ((_, sites, name), gate) in enumerate(terms_and_gates(parameters, layers)):
        if name[0] == "S" and gate:
            members["gate", gate].append(index)
        elif name[0] == "S" and len(sites) == 2:
            members["crosstalk", sites].append(index)
        if name[0] == "S" and len(sites) == 1:
            members["qubit", sites].append(index)
        if name in ("S:Z", "T:Z"):
            members["dephasing" if name == "S:Z" else "relaxation", sites].append(index)
        if name in ("H:X", "H:Y", "H:Z", "H:ZZ"):
            members["angle", sites, name].append(index)
    for site in range(parameters.num_qubits):
        for term, index in zip(SPAM_TERMS, spam_indices(parameters, [site]), strict=True):
            if (kind := term.partition(":")[0]) in _LEAST:
                members[kind, site, term].append(index)
    for (kind, *_), indices in members.items():
        if kind == "angle":
            yield kind, indices, np.full(len(indices), _ANGLE)
            continue
        # The median, because a dead gate's rates say nothing of its qubits in other layers.
        typical = np.median(values[indices]) if kind == "qubit" else np.mean(values[indices])
        yield kind, indices, np.full(len(indices), max(typical, _LEAST[kind]))
        if kind in ("gate", "crosstalk"):  # errors may come on top, or those that are there grow
            yield f"more {kind}", indices, values[indices]


def own_variances(parameters: Parameters) -> np.ndarray:
    """The variance by which each parameter changes by itself."""
    is_rate = np.isin(families(parameters), ("pauli", "relaxation", "dissipation"))
    of_rates = _OWN_SHARE * (parameters.values + _SMALL_RATE)
    is_pauli = families(parameters) == "pauli"
    for span in parameters.spans:
        of_rates[span] += _SLOT_SHARE * is_pauli[span] * (parameters.values[span] @ is_pauli[span])
    return np.where(is_rate, of_rates, _OWN_OTHERWISE) ** 2


def unknown_variances(parameters: Parameters) -> np.ndarray:
    """For the terms that are zero with no uncertainty: the profile's model did not have them."""
    is_absent = (np.abs(parameters.values) < 1e-9) & ~parameters.factor.any(axis=0)
    widths = np.array([_UNKNOWN.get(name, _UNKNOWN_OTHERWISE) for name in families(parameters)])
    return is_absent * widths**2


def fault_variances(parameters: Parameters) -> np.ndarray:
    return np.array([_FAULT.get(name, _FAULT_OTHERWISE) for name in families(parameters)]) ** 2


def mode_variances(estimates: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The Gaussian priors that shrink each mode's estimate as the mixture of spreads does."""
    totals = _SPREADS**2 + noise
    chances = softmax(np.log(_CHANCES) - (np.log(totals) + estimates**2 / totals) / 2, axis=0)
    return np.sum(chances * _SPREADS**2 / totals, axis=0) / np.sum(chances / totals, axis=0)
