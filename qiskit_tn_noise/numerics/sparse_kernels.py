"""Compiled action of bricks on a list of Paulis.

A Pauli is a row of 64-bit words, with two bits for each site. A coefficient of 0 marks a free row.
A brick mixes only Paulis that agree on all other sites, so those are gathered through a hash table.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

#: Sites in a word.
WORD = 32
# Smaller entries of a matrix are rounding.
_ZERO = 1e-13
# Odd, with well-mixed bits: 2^64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# In a record of the tape, this bit says that the Pauli left the brick.
_LEAVES = 16

_kernel = njit(nogil=True, cache=True)
_inlined = njit(nogil=True, cache=True, forceinline=True, _nrt=False)  # type: ignore[call-overload]


class Program(NamedTuple):
    """Matrices that act in turn.

    Attributes:
        sites: ``(steps, 2)``. A matrix on one site names it twice, and fills its first 4x4 entries.
        which: For each step, the index of its matrix.
        matrices: ``(matrices, 16, 16)``.
    """

    sites: np.ndarray
    which: np.ndarray
    matrices: np.ndarray


class Tape(NamedTuple):
    """What entered and left each step: its row, its Pauli on the step's sites, and its coefficient.

    Nothing is recorded if there is no room at all. ``ends`` gets each step's last record.
    """

    rows: np.ndarray
    letters: np.ndarray
    values: np.ndarray
    ends: np.ndarray


@_inlined
def _read(words: np.ndarray, row: int, site: int) -> np.int64:
    return np.int64(words[row, site >> 5] >> np.uint64(2 * (site & 31)) & np.uint64(3))


@_inlined
def _write(words: np.ndarray, row: int, site: int, letter: int) -> None:
    shift = np.uint64(2 * (site & 31))
    kept = words[row, site >> 5] & ~(np.uint64(3) << shift)
    words[row, site >> 5] = kept | np.uint64(letter) << shift


@_inlined
def _write_both(words: np.ndarray, row: int, first: int, second: int, letters: int) -> None:
    _write(words, row, first, letters >> 2)
    _write(words, row, second, letters & 3)


@_inlined
def _hash(words: np.ndarray, row: int, mask: np.ndarray, salt: int) -> np.uint64:
    value = np.uint64(salt + 1) * _MIXER
    for k in range(len(mask)):
        value = (value ^ value >> np.uint64(29) ^ words[row, k] & mask[k]) * _MIXER
    return (value ^ value >> np.uint64(32)) * _MIXER


@_inlined
def _agree(words: np.ndarray, row: int, others: np.ndarray, other: int, mask: np.ndarray) -> bool:
    difference = np.uint64(0)
    for k in range(len(mask)):
        difference |= (words[row, k] ^ others[other, k]) & mask[k]
    return difference == 0


@_inlined
def _record(tape: Tape, at: int, row: int, letters: int, value: float) -> int:
    if at < len(tape.rows):
        tape.rows[at] = row
        tape.letters[at] = letters
        tape.values[at] = value
    return at + 1


@_kernel
def _families(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The inputs that can meet in an output: each one's family, and whether it is alone in it.

    Also returns each family's outputs, and their number.
    """
    family = np.arange(16)
    for out in range(16):
        first = -1
        for source in range(16):
            if abs(matrix[out, source]) > _ZERO:
                first = family[source] if first < 0 else first
                joined = family[source]
                for k in range(16):
                    family[k] = first if family[k] == joined else family[k]
    outputs = np.zeros((16, 16), dtype=np.int64)
    counts = np.zeros(16, dtype=np.int64)
    for out in range(16):
        for source in range(16):
            if abs(matrix[out, source]) > _ZERO:
                outputs[family[source], counts[family[source]]] = out
                counts[family[source]] += 1
                break
    sizes = np.bincount(family)
    return family, (sizes[family] == 1) & (counts[family] == 1), outputs, counts


@_kernel
def _with_room(
    words: np.ndarray, values: np.ndarray, used: int, needed: int
) -> tuple[np.ndarray, np.ndarray]:
    if needed <= len(values):
        return words, values
    more_words = np.empty((needed + needed // 2, words.shape[1]), dtype=np.uint64)
    more_values = np.empty(len(more_words))
    for row in range(used):
        more_values[row] = values[row]
        for k in range(words.shape[1]):
            more_words[row, k] = words[row, k]
    return more_words, more_values


@_kernel
def _close_gaps(words: np.ndarray, values: np.ndarray, used: int) -> int:
    kept = 0
    for row in range(used):
        if values[row] != 0:
            values[kept] = values[row]
            for k in range(words.shape[1]):
                words[kept, k] = words[row, k]
            kept += 1
    return kept


@_kernel
def run(
    words: np.ndarray, values: np.ndarray, program: Program, smallest: float, most: int, tape: Tape
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Apply a program, and drop every coefficient below ``smallest``. The arrays are overwritten.

    Returns the words, the coefficients, the squared norm that was dropped, and the steps that were
    done before the rows passed ``most`` or the tape ran out. With a tape, rows keep their places.
    """
    is_taped = len(tape.rows) > 0
    used = len(values)
    freed = recorded = 0
    lost = 0.0
    mask = np.empty(words.shape[1], dtype=np.uint64)
    members = np.empty(16, dtype=np.int64)
    totals = np.empty(16)
    for step in range(len(program.which)):
        first, second = program.sites[step]
        matrix = program.matrices[program.which[step]]
        if first == second:  # as a pair of twice the same site
            single, matrix = matrix, np.zeros((16, 16))
            matrix[::5, ::5] = single[:4, :4]
        family, is_alone, outputs, counts = _families(matrix)
        keeps_identity = (
            is_alone[0] and outputs[family[0], 0] == 0 and abs(matrix[0, 0] - 1) < 1e-12
        )

        # A Pauli that goes to one other, and meets none there, changes in place.
        mixed = np.empty(used, dtype=np.int32)
        letters = np.empty(used, dtype=np.uint8)
        count = 0
        for row in range(used):
            source = 4 * _read(words, row, first) + _read(words, row, second)
            if (source == 0 and keeps_identity) or values[row] == 0:
                continue
            if not is_alone[source]:
                mixed[count] = row
                letters[count] = source
                count += 1
                continue
            out = outputs[family[source], 0]
            if is_taped:
                recorded = _record(tape, recorded, row, source, values[row])
                recorded = _record(tape, recorded, row, out | _LEAVES, 0.0)
            values[row] *= matrix[out, source]
            if out != source:
                _write_both(words, row, first, second, out)

        mask[:] = ~np.uint64(0)
        for site in (first, second):
            mask[site >> 5] &= ~(np.uint64(3) << np.uint64(2 * (site & 31)))
        bits = 2
        while 1 << bits < 2 * count:
            bits += 1
        table = np.full(1 << bits, -1, dtype=np.int32)
        following = np.full(count, -1, dtype=np.int32)
        leaders = np.empty(count, dtype=np.int32)
        groups = needed = 0
        for k in range(count):
            own = family[letters[k]]
            place = np.int64(_hash(words, mixed[k], mask, own) >> np.uint64(64 - bits))
            while table[place] >= 0:
                other = table[place]
                is_related = family[letters[other]] == own
                if is_related and _agree(words, mixed[k], words, mixed[other], mask):
                    break
                place = (place + 1) & (len(table) - 1)
            if table[place] >= 0:
                following[k] = following[table[place]]
                following[table[place]] = k
            else:
                table[place] = leaders[groups] = k
                groups += 1
                needed += counts[own]

        words, values = _with_room(words, values, used, used + needed)
        for group in range(groups):
            member = np.int64(leaders[group])
            own = family[letters[member]]
            size = 0
            for j in range(counts[own]):
                totals[j] = 0.0
            while member >= 0:
                row = members[size] = np.int64(mixed[member])  # type: ignore[assignment]
                for j in range(counts[own]):
                    totals[j] += matrix[outputs[own, j], letters[member]] * values[row]
                if is_taped:
                    recorded = _record(tape, recorded, row, letters[member], values[row])
                values[row] = 0.0
                size += 1
                member = np.int64(following[member])
            taken = 0
            for j in range(counts[own]):
                if abs(totals[j]) <= smallest:
                    lost += totals[j] ** 2
                    continue
                if taken < size:
                    row = members[taken]
                else:
                    row = used
                    used += 1
                    for word in range(words.shape[1]):
                        words[row, word] = words[members[0], word]
                taken += 1
                values[row] = totals[j]
                _write_both(words, row, first, second, outputs[own, j])
                if is_taped:
                    recorded = _record(tape, recorded, row, outputs[own, j] | _LEAVES, 0.0)
            if is_taped and not taken:
                recorded -= size
            freed += max(0, size - taken)

        if is_taped:
            tape.ends[step] = recorded
        elif 4 * freed > used:
            used = _close_gaps(words, values, used)
            freed = 0
        # A group that vanished may have left its records on a full tape.
        if used > most or (is_taped and recorded + 16 > len(tape.rows)):
            return words[:used], values[:used], lost, step
    if not is_taped:
        used = _close_gaps(words, values, used)
    return words[:used], values[:used], lost, len(program.which)


@_kernel
def run_back(program: Program, tape: Tape, adjoint: np.ndarray) -> np.ndarray:
    """Turn a number's derivatives by the final rows into those by the first, in place.

    Returns its derivatives by the matrices, as far as their outputs were kept.
    """
    gradients = np.zeros_like(program.matrices)
    outs = np.empty(16, dtype=np.int64)
    pulled = np.empty(16)
    for step in range(len(program.which) - 1, -1, -1):
        matrix = program.matrices[program.which[step]]
        gradient = gradients[program.which[step]]
        keep = 3 if program.sites[step, 0] == program.sites[step, 1] else 15
        start = tape.ends[step - 1] if step else 0
        at = tape.ends[step] - 1
        while at >= start:
            count = 0
            while tape.letters[at] & _LEAVES:
                outs[count] = tape.letters[at] & keep
                pulled[count] = adjoint[tape.rows[at]]
                adjoint[tape.rows[at]] = 0.0
                count += 1
                at -= 1
            while at >= start and not tape.letters[at] & _LEAVES:
                source = tape.letters[at] & keep
                for j in range(count):
                    adjoint[tape.rows[at]] += matrix[outs[j], source] * pulled[j]
                    gradient[outs[j], source] += pulled[j] * tape.values[at]
                at -= 1
    return gradients


@_kernel
def deal(
    words: np.ndarray, values: np.ndarray, mask: np.ndarray, bits: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, sorted into ``2^bits`` parts by their masked sites, and where each part starts."""
    parts = np.empty(len(values), dtype=np.int32)
    starts = np.zeros(2**bits + 1, dtype=np.int64)
    for row in range(len(values)):
        parts[row] = _hash(words, row, mask, 16) >> np.uint64(64 - bits)
        starts[parts[row] + 1] += 1
    starts = np.cumsum(starts)
    free = starts.copy()
    dealt_words, dealt_values = np.empty_like(words), np.empty_like(values)
    for row in range(len(values)):
        place = free[parts[row]]
        free[parts[row]] += 1
        dealt_values[place] = values[row]
        for k in range(words.shape[1]):
            dealt_words[place, k] = words[row, k]
    return dealt_words, dealt_values, starts


@_kernel
def find(words: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted Pauli, its row among the words, or -1."""
    mask = np.full(words.shape[1], ~np.uint64(0))
    bits = 2
    while 1 << bits < 2 * len(words):
        bits += 1
    table = np.full(1 << bits, -1, dtype=np.int32)
    for row in range(len(words)):
        place = np.int64(_hash(words, row, mask, 0) >> np.uint64(64 - bits))
        while table[place] >= 0:
            place = (place + 1) & (len(table) - 1)
        table[place] = row
    rows = np.empty(len(wanted), dtype=np.int64)
    for index in range(len(wanted)):
        place = np.int64(_hash(wanted, index, mask, 0) >> np.uint64(64 - bits))
        while table[place] >= 0 and not _agree(words, table[place], wanted, index, mask):
            place = (place + 1) & (len(table) - 1)
        rows[index] = table[place]
    return rows


@_kernel
def scale(words: np.ndarray, values: np.ndarray, sites: np.ndarray, diagonals: np.ndarray) -> None:
    """Apply diagonal matrices in place. Their sites are as in ``Program``."""
    for step in range(len(sites)):
        first, second = sites[step]
        factors = diagonals[step]
        keep = 3 if first == second else 15
        for row in range(len(values)):
            values[row] *= factors[
                (4 * _read(words, row, first) + _read(words, row, second)) & keep
            ]
