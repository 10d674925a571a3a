"""The errors that were put into the settings of an amplified plan, which its analysis must know."""

from __future__ import annotations

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np

# More than the errors of any job that a service takes. It stops a damaged file from filling memory.
_MOST_BYTES = 2**30


class ErrorRates(NamedTuple):
    """Pauli-Lindblad rates on a circuit's sites and couplers.

    Attributes:
        places: Pairs of sites, ``(places, 2)``. A single site is paired with the site after the
            last, which stands for none.
        rates: Shape ``(1 + layers, places, 16)``, for the preparation and then each layer. The
            Pauli ``4 a + b`` has a on the first site and b on the second.
        angles: Shape ``(layers, places)``: how far each rotation of two qubits turns too far.
    """

    places: np.ndarray
    rates: np.ndarray
    angles: np.ndarray

    def place_indices(self) -> dict[tuple[int, ...], int]:
        return {tuple(place): index for index, place in enumerate(self.places.tolist())}


class Insertions(NamedTuple):
    """What was drawn. A circuit has one *moment* for its preparation, and one after each layer.

    Attributes:
        source: The rates that the errors were drawn from. Its angles were taken out of the gates.
        is_amplified: Shape ``(moments, places)``: where errors could be drawn.
        errors: Those of one setting after another, as flat indices into ``(moments, places, 16)``.
    """

    source: ErrorRates
    is_amplified: np.ndarray
    errors: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """Plain values that survive as a circuit's metadata."""
        places, rates, angles = self.source
        return {
            "places": places.tolist(),
            "rates": _packed(rates, "<f8"),
            "angles": _packed(angles, "<f8"),
            "is_amplified": _packed(self.is_amplified, "u1"),
            "errors": _packed(self.errors, "<i4"),
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Insertions:
        places = np.array(fields["places"], dtype=int).reshape(-1, 2)
        rates = _unpacked(fields["rates"], "<f8").reshape(-1, len(places), 16)
        angles = _unpacked(fields["angles"], "<f8").reshape(len(rates) - 1, len(places))
        is_amplified = _unpacked(fields["is_amplified"], "u1").reshape(-1, len(places)) > 0
        errors = _unpacked(fields["errors"], "<i4")
        if errors.size and not 0 <= errors.min() <= errors.max() < 16 * is_amplified.size:
            raise ValueError("an inserted error lies outside the circuit")
        return cls(ErrorRates(places, rates, angles), is_amplified, errors)


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes())).decode()


def _unpacked(text: str, dtype: str) -> np.ndarray:
    reader = zlib.decompressobj()
    try:
        content = reader.decompress(base64.b64decode(text), _MOST_BYTES)
    except zlib.error as error:
        raise ValueError(error) from error
    if not reader.eof:
        raise ValueError("the inserted errors are cut off")
    return np.frombuffer(content, dtype)
