"""The calls of an estimator: their numbers, and their places in its run folder."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from ...archive import refusing_damage
from ...errors import TNNoiseError
from ...execution.folder import Folder
from ...execution.service import Service
from ...execution.task import gave_nothing
from .stored_call import StoredCall

#: The folder, within a call's, of the job that follows one which only learns.
SECOND_JOB = "second"


class Ledger:
    """Gives each call a number, and each stored call to the one call that repeats it.

    Threads make their calls in no fixed order, so a stored call is found by what it asked. The
    methods that take a number or write are for use inside :meth:`locked`.

    Attributes:
        spares: The temporary ledgers of calls that failed, whose jobs a repeat takes up.
    """

    def __init__(self, root: Folder | None) -> None:
        self.root = root
        self.spares: list[Ledger] = []
        self._taken: set[int] = set()
        self._inherited = self._stored()
        self._headers: dict[int, dict[str, Any]] = {}
        self._lock = threading.RLock()
        self._owner = threading.get_ident()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from taking a number."""
        with self._lock, self.root.locked() if self.root else nullcontext():
            yield

    def folder(self, number: int) -> Folder:
        assert self.root is not None
        return self.root.child(f"call-{number}")

    def has_free_calls(self) -> bool:
        return bool(self._stored())

    def numbers(self) -> list[int]:
        """Those of the free stored calls, without any that a repeat has replaced."""
        return [number for number in sorted(self._stored()) if not self._is_abandoned(number)]

    def take_asked(self, questions: Sequence[str]) -> int | None:
        """The first free stored call that asked these questions."""
        return self.take(lambda number: self._header(number)["questions"] == list(questions))

    def take(self, matches: Callable[[int], bool]) -> int | None:
        """The first free call of format version 2 or later that passes a test."""
        for number in sorted(self._stored()):
            if self._header(number) and not self._is_abandoned(number) and matches(number):
                self._taken.add(number)
                return number
        return None

    def gave_nothing(self, number: int, service: Service | None) -> bool:
        """Whether no job of a stored call has given shots, or may yet."""
        folder = self.folder(number)
        second = [Folder(path) for path in folder.path.glob(SECOND_JOB)]
        return all(gave_nothing(own, service) for own in (folder, *second))

    def abandon(self, number: int) -> None:
        """Never take up a call again, because its repeat was planned anew."""
        self.folder(number).write("abandoned", {})

    def _is_abandoned(self, number: int) -> bool:
        return self.folder(number).file("abandoned").exists()

    def next_of_version_1(self) -> int | None:
        """The first free call, if version 1 stored it. That version resumed calls in order."""
        first = min(self._inherited - self._taken, default=None)
        return None if first is None or self._header(first) else first

    def take_new(self, service: Service | None) -> int:
        """A number for a call that repeats none, once no stored call is waiting for its turn.

        A stored call that was refused or cancelled, or has failed, waits for nothing.
        """
        for number in sorted(self._inherited - self._taken):
            keeps_no_turn = self._header(number).get("threaded") or self._is_abandoned(number)
            if keeps_no_turn or self.gave_nothing(number, service):
                self._inherited.discard(number)
            else:
                raise TNNoiseError(
                    f"{self.folder(number).path} holds a call with other circuits, observables, "
                    "values, precision or noise. Repeat the calls that filled this folder, with "
                    "the same transpiled circuits and noise profile, or give a new folder."
                )
        used = self._taken | self._stored()
        number = next(number for number in range(len(used) + 1) if number not in used)
        self._taken.add(number)
        return number

    def hold(self, number: int) -> None:
        with self._lock:
            self._taken.add(number)

    def release(self, number: int) -> None:
        """Free the number of a call that failed, for its next attempt."""
        with self._lock:
            self._taken.discard(number)

    def read(self, number: int) -> StoredCall:
        folder = self.folder(number)
        contents = folder.read("call")
        assert contents is not None
        with refusing_damage(folder.file("call")):
            return StoredCall.decode(*contents)

    def write(self, number: int, questions: Sequence[str], call: StoredCall) -> None:
        fields, arrays = call.encode()
        fields["questions"] = list(questions)
        fields["threaded"] = threading.get_ident() != self._owner
        self.folder(number).write("call", fields, arrays)

    def _stored(self) -> set[int]:
        """The stored calls that are not taken."""
        if self.root is None:
            return set()
        names = (re.fullmatch(r"call-(\d+)", path.name) for path in self.root.path.glob("call-*"))
        unknown = (name for name in names if name and int(name[1]) not in self._taken)
        return {
            int(name[1])
            for name in unknown
            if any((self.root.path / name[0] / file).exists() for file in ("call.zip", "plan.zip"))
        }

    def _header(self, number: int) -> dict[str, Any]:
        """What a stored call asked; empty for version 1, which did not say."""
        if number not in self._headers:
            if (contents := self.folder(number).read("call")) is None:
                return {}
            self._headers[number] = {key: contents[0].get(key) for key in ("questions", "threaded")}
        return self._headers[number]

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            taken = set(self._taken)
        return vars(self) | {"_lock": None, "_taken": taken, "_headers": {}, "spares": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies make their calls in no fixed order, as other threads do.
        vars(self).update(state, _lock=threading.RLock(), _owner=None, spares=[])


class Claim:
    """One call's number in a ledger.

    Args:
        ledger: It has given out the number.
        number: The call's number.
        spares: Where a temporary ledger waits if its call fails, so that a repeat of the call
            takes up its jobs. None if the ledger is the estimator's own.
    """

    def __init__(self, ledger: Ledger, number: int, spares: list[Ledger] | None = None) -> None:
        self.ledger = ledger
        self.number = number
        self._spares = spares

    @property
    def folder(self) -> Folder | None:
        return None if self.ledger.root is None else self.ledger.folder(self.number)

    def hold(self) -> None:
        """Keep other calls from the number, while this one waits for its shots."""
        self.ledger.hold(self.number)

    def release(self) -> None:
        """Let a repeat of the call take up what is stored."""
        if self.ledger.root is not None:
            self.ledger.release(self.number)
        if self._spares is not None and self.ledger not in self._spares:
            self._spares.append(self.ledger)

    def finish(self) -> None:
        """Remove a temporary folder, once it holds nothing that the user lacks."""
        if self.ledger.root is not None:
            self.ledger.root.clean_up()
