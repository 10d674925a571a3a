"""A ``NoiseLearner`` result that was saved with Runtime's JSON encoder.

Runtime's own decoder imports and calls whatever classes a file names, so it is not used.
"""

import base64
import io
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.quantum_info import PauliList

from ..archive import StrPath, check_width
from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..errors import TNNoiseError
from .learner_results import LearnedLayer, rates_map
from .text import naming, parse_json, read_text

# Bounds what a small compressed field may unpack to.
MAX_PACKED_BYTES = 2**26


def read_noise_learner(
    path: StrPath,
    physical_qubits: Sequence[int] | None = None,
    *,
    noise_site: str = "after",
    spam: SPAM | None = None,
) -> NoiseProfile:
    """:meth:`NoiseProfile.from_noise_learner` for a result saved with ``RuntimeEncoder``.

    Args:
        path: The JSON file, with a whole result or a list of its layers.
        physical_qubits: The qubit for each site; by default all, in ascending order.
        noise_site: Whether the rates act ``"after"`` or ``"before"`` the gates.
        spam: Preparation and readout errors; ideal by default.
    """
    with naming(path):
        saved = _value(parse_json(read_text(path)))
        fields = saved if isinstance(saved, Mapping) else {"data": saved}
        try:
            layers = [_layer(_value(entry)) for entry in fields["data"]]
        except Exception as error:  # QPY raises errors of many types
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:300]
            raise TNNoiseError(
                f"It is damaged, or not a NoiseLearner result ({cause}). Save one with "
                "json.dump(result, file, cls=RuntimeEncoder)."
            ) from error
        return NoiseProfile.from_noise_learner(
            {**fields, "data": layers}, physical_qubits, noise_site=noise_site, spam=spam
        )


def _value(node: Any) -> Any:
    return node.get("__value__", node) if isinstance(node, Mapping) else node


def _unpacked(text: str) -> io.BytesIO:
    inflater = zlib.decompressobj()
    raw = inflater.decompress(base64.b64decode(text), MAX_PACKED_BYTES)
    if not inflater.eof:
        raise ValueError("a packed value is cut short or too large")
    return io.BytesIO(raw)


def _layer(fields: Mapping[str, Any]) -> LearnedLayer:
    qubits = fields["qubits"]
    error = _value(fields["error"])
    check_width(len(qubits))
    if error is None:
        raise ValueError("a layer has no learned noise")
    if not all(type(qubit) is int for qubit in qubits) or len(set(qubits)) < len(qubits):
        raise ValueError("a layer's qubits are not distinct integers")
    rates = _value(error["rates"])
    if isinstance(rates, str):
        rates = np.load(_unpacked(rates), allow_pickle=False)
    generators = PauliList(_value(error["generators"])["data"])
    (circuit,) = qpy.load(_unpacked(_value(fields["circuit"])))
    return LearnedLayer(circuit, qubits, rates_map(generators, rates))
