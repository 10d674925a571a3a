"""Channels, SPAM and parameters as the plain values and arrays of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..layers.sites import check_edges
from ..numerics.bricks import Brick
from ..numerics.graph import Graph, Sites
from .channel import Channel
from .generators import generator
from .parameters import SPAM_TERMS, Parameters, Slot
from .report import CALIBRATION, FitReport
from .spam import SPAM

Arrays = dict[str, np.ndarray]


def encode_channel(channel: Channel, prefix: str, arrays: Arrays) -> dict[str, Any]:
    """The channel in its own form. Its numbers go into ``arrays`` as one flat array."""
    width = channel.num_qubits
    if channel.bricks is not None:
        tensors: Sequence[np.ndarray] = [brick.ptm for brick in channel.bricks]
        fields = {"form": "local", "sites": [list(brick.sites) for brick in channel.bricks]}
    else:
        is_lpdo = channel.kraus_tensors is not None
        tensors = channel.kraus_tensors or channel.to_arrays()
        fields = {"form": "lpdo" if is_lpdo else "mpo", "bonds": _bonds(width)}
    arrays[prefix] = np.concatenate([np.zeros(0), *(np.ravel(tensor) for tensor in tensors)])
    return {**fields, "shapes": [list(tensor.shape) for tensor in tensors]}


def decode_channel(fields: Mapping[str, Any], flat: np.ndarray, num_qubits: int) -> Channel:
    """The inverse of :func:`encode_channel`."""
    form = fields["form"]
    shapes = [tuple(shape) for shape in fields["shapes"]]
    ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)], dtype=int)
    numbers = _finite(flat, (ends[-1],), complex if form == "lpdo" else float)
    tensors = [
        numbers[start:stop].reshape(shape)
        for (start, stop), shape in zip(pairwise(ends), shapes, strict=True)
    ]
    if form == "local":
        places = [_place(sites, num_qubits) for sites in fields["sites"]]
        if shapes != [(4 ** len(sites),) * 2 for sites in places]:
            raise ValueError("a brick does not fit its sites")
        return Channel(num_qubits, bricks=map(Brick, places, tensors))
    dim, rank = {"lpdo": (2, 5), "mpo": (4, 4)}[form]
    if (
        fields["bonds"] != _bonds(num_qubits)
        or len(shapes) != num_qubits
        or any(len(shape) != rank or shape[1:3] != (dim, dim) or min(shape) < 1 for shape in shapes)
        or [1, *(shape[-1] for shape in shapes)] != [*(shape[0] for shape in shapes), 1]
    ):
        raise ValueError("a channel's tensors do not form a chain")
    if form == "lpdo":
        return Channel(num_qubits, kraus_tensors=tensors)
    return Channel(num_qubits, mpo_tensors=tensors)


def decode_edges(header: Mapping[str, Any], num_qubits: int) -> list[Sites]:
    """A file without edges is a path."""
    if "edges" not in header:
        return Graph.path(num_qubits).couplers
    return check_edges(header["edges"], num_qubits)


def encode_spam(spam: SPAM, prefix: str, arrays: Arrays) -> None:
    arrays[f"{prefix}povms"] = spam.povms
    arrays[f"{prefix}preparation_errors"] = spam.preparation_errors


def decode_spam(prefix: str, arrays: Arrays, num_qubits: int) -> SPAM:
    # A fit's gauge may leave SPAM slightly outside the physical set.
    povms = _finite(arrays[f"{prefix}povms"], (num_qubits, 3, 2, 4))
    return SPAM(
        povms, _finite(arrays[f"{prefix}preparation_errors"], (num_qubits,)), validate=False
    )


def encode_parameters(parameters: Parameters, arrays: Arrays) -> dict[str, Any]:
    arrays["parameters/values"] = parameters.values
    arrays["parameters/factor"] = parameters.factor
    if parameters.fixed_spam is not None:
        encode_spam(parameters.fixed_spam, "parameters/", arrays)
    slots = [{"layer": s.layer, "sites": list(s.sites), "terms": s.terms} for s in parameters.slots]
    return {"slots": slots, "spam_terms": SPAM_TERMS if parameters.fixed_spam is None else None}


def decode_parameters(
    fields: Mapping[str, Any], arrays: Arrays, num_qubits: int, num_layers: int
) -> Parameters:
    slots = []
    for entry in fields["slots"]:
        slot = Slot(entry["layer"], _place(entry["sites"], num_qubits), tuple(entry["terms"]))
        if slot.layer not in range(num_layers) or any(
            len(generator(term)) != 4**slot.width for term in slot.terms
        ):
            raise ValueError("a parameter does not fit its layer or sites")
        slots.append(slot)
    size = sum(len(slot.terms) for slot in slots)
    fixed = None
    if fields["spam_terms"] is None:
        fixed = decode_spam("parameters/", arrays, num_qubits)
    elif tuple(fields["spam_terms"]) == SPAM_TERMS:
        size += num_qubits * len(SPAM_TERMS)
    else:
        raise ValueError("its SPAM parameters are unknown")
    values = arrays["parameters/values"]
    factor = arrays["parameters/factor"]
    return Parameters(
        num_qubits,
        num_layers,
        tuple(slots),
        _finite(values, (size,)),
        fixed,
        _finite(factor, (len(factor), size), factor.dtype if factor.dtype.kind == "f" else float),
    )


def decode_report(fields: dict[str, Any], num_layers: int, num_qubits: int) -> FitReport:
    """The report, once its values have the types that tables and figures rely on."""
    report = FitReport.from_dict(fields)
    texts = (report.model, report.spam, report.quality, *report.problems, *report.notes)
    numbers = [value for curve in report.history.values() for value in curve]
    numbers += [x for c in report.checks for x in (*astuple(c)[2:], c.layer, *c.sites)]
    numbers += [value for misfit in report.misfits for value in misfit]
    layers = range(CALIBRATION, num_layers)
    if (
        not all(isinstance(text, str) for text in texts)
        or not all(isinstance(number, Real) for number in numbers)
        or not isinstance(report.reduced_chi_squared, Real | None)
        or not isinstance(report.details, dict)
        or not all(check.layer in layers for check in report.checks)
        or not all(c.sites and set(c.sites) <= set(range(num_qubits)) for c in report.checks)
        or not all(type(m.site) is int and 0 <= m.site < num_qubits for m in report.misfits)
        or not all(type(m.layer) is int and m.layer in layers for m in report.misfits)
        or not np.isfinite(report.misfits).all()
    ):
        raise ValueError("its report is malformed")
    return report


def _bonds(num_qubits: int) -> list[list[int]]:
    return [list(coupler) for coupler in Graph.path(num_qubits).couplers]


def _place(sites: list[int], num_qubits: int) -> Sites:
    """The sites of a brick."""
    are_sites = all(type(site) is int and 0 <= site < num_qubits for site in sites)
    if not are_sites or not 1 <= len(sites) <= 2:
        raise ValueError(f"the sites {sites} are not one or two of the layers' sites")
    if sites != sorted(set(sites)):
        raise ValueError(f"the sites {sites} do not ascend")
    return tuple(sites)


def _finite(array: np.ndarray, shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("an array has the wrong shape or a value that is not finite")
    return array.astype(dtype, casting="same_kind", copy=False)
