"""What the command prints. Nothing that happens to the terminal interrupts an analysis."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TextIO

from jaxanova._cli.wording import Wording


class _Forgiving:
    """A stream that falls silent when it can no longer be written, as after `| head`."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream, self.broken = stream, False

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return bool(self._attempt(lambda stream: stream.isatty()))

    def write(self, text: str) -> int:
        self._attempt(lambda stream: stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(lambda stream: stream.flush())

    def _attempt(self, action: Callable[[TextIO], object]) -> object:
        if self._stream is None or self.broken:
            return None
        try:
            return action(self._stream)
        except (OSError, ValueError):
            self.broken = True
        # Python flushes once more as it exits, and would complain.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        return None


class Terminal:
    """`typed` is the command's arguments, and `reword` puts flags into the package's messages."""

    def __init__(self, typed: list[str]) -> None:
        self.typed, self.reword = typed, Wording(typed)
        self.output, self._errors = _Forgiving(sys.stdout), _Forgiving(sys.stderr)
        self._started = False

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Send everything that is printed, progress bars too, through the forgiving streams."""
        with contextlib.redirect_stdout(self.output), contextlib.redirect_stderr(self._errors):
            yield
            self.output.flush()

    def show(self, compose: Callable[[], str]) -> None:
        """Print a paragraph. A failure to compose it must not keep results from being saved."""
        try:
            text = compose()
        except Exception as error:
            self.warn(f"Could not print part of the results: {error!r}.")
            return
        if text:
            print(f"\n{text}" if self._started else text, file=self.output, flush=True)
            self._started = True

    def say(self, text: str) -> None:
        self.show(lambda: text)

    def warn(self, message: str) -> None:
        print(self.reword(message), file=self._errors, flush=True)


@contextlib.contextmanager
def outliving_the_terminal() -> Iterator[None]:
    """Carry on if the window is closed, or the connection to it drops."""
    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)
