"""The profiles of one estimator, each of which builds on the one before."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ...channels.profile import NoiseProfile


class Update:
    """The profile that one call gives. Later calls may build on it while its job is queued.

    Args:
        parent: The update that it builds on.
        expected: What later calls plan with until it is known.

    Attributes:
        profile: None until it is fitted.
        path: The file that holds it, if any does.
    """

    def __init__(self, parent: Update | None, expected: NoiseProfile) -> None:
        self.parent = parent
        self._expected = expected
        self.profile: NoiseProfile | None = None
        self.path: Path | None = None
        self._ended = threading.Event()

    @classmethod
    def known(cls, profile: NoiseProfile) -> Update:
        update = cls(None, profile)
        update.succeed(profile)
        return update

    def succeed(self, profile: NoiseProfile, path: Path | None = None) -> None:
        self.path = path
        self.profile = self._expected = profile
        self.parent = None  # or a long loop would keep all its profiles
        self._ended.set()

    def fail(self) -> None:
        """Let later calls go on without it. It may still succeed, if its job is asked again."""
        self._ended.set()

    def fitted(self, *, wait: bool = False) -> Update | None:
        """The newest update that has a profile, or that will have one."""
        for update in self._lineage():
            if wait:
                update._ended.wait()
            if update.profile is not None:
                return update
        return None

    def expected(self) -> NoiseProfile | None:
        """The newest profile that there is or may yet be."""
        for update in self._lineage():
            if not update._ended.is_set() or update.profile is not None:
                return update._expected
        return None

    def _lineage(self) -> Iterable[Update]:
        update: Update | None = self
        while update is not None:
            # Read first: an update drops its parent when it succeeds.
            parent = update.parent
            yield update
            update = parent


class History:
    """The newest update for each set of qubits. A copy has the profiles that were fitted by then.

    Attributes:
        lock: Is held from :meth:`find` to :meth:`add`, so that two calls do not learn one layer.
    """

    def __init__(self, profiles: Iterable[NoiseProfile] = ()) -> None:
        self._newest = [Update.known(profile) for profile in profiles]
        self.lock = threading.RLock()

    def find(
        self, serves: Callable[[NoiseProfile], bool]
    ) -> tuple[Update | None, NoiseProfile | None]:
        """The update last used whose expected profile passes a test, and that profile."""
        for update in reversed(self._newest):
            if (profile := update.expected()) is not None and serves(profile):
                return update, profile
        return None, None

    def add(self, parent: Update | None, expected: NoiseProfile) -> Update:
        update = Update(parent, expected)
        kept = [own for own in self._newest if own is not parent and own.expected() is not None]
        self._newest = [*kept, update]
        return update

    def profiles(self) -> list[NoiseProfile]:
        """The fitted ones, with the one last used at the end."""
        fitted = (update.fitted() for update in self._newest)
        return [own.profile for own in fitted if own is not None and own.profile is not None]

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.profiles(),)
