"""Dispatch a command. Bad input exits 2 with one message."""

from __future__ import annotations

import gc
import importlib
import io
import sys
from collections.abc import Sequence
from types import ModuleType

from jaxanova._cli.parser import parse
from jaxanova._cli.process import Terminated, own_process
from jaxanova._cli.terminal import Terminal
from jaxanova._messages import InputError, MissingExtraError

BAD_INPUT, INTERRUPTED, UNREAD, TERMINATED = 2, 130, 141, 143


def _command(name: str) -> ModuleType:
    """Import a command. Searching JAX and pandas for garbage, then and at exit, only costs time."""
    module = f"jaxanova._cli.{name}"
    if module not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(module)
            gc.freeze()
        finally:
            gc.enable()
    return sys.modules[module]


def main(argv: Sequence[str] | None = None) -> int:
    typed = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(typed)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    terminal = Terminal(typed)
    try:
        with terminal.in_use(), own_process(getattr(arguments, "threads", None)):
            code = int(_command(arguments.command).run(arguments, terminal))
    except (InputError, MissingExtraError, OSError, MemoryError) as error:
        message = terminal.reword(str(error))
        if isinstance(error, MemoryError):
            message = "out of memory. Lower --memory, or use a mask."
        terminal.warn(" ".join(["jaxanova: error:", message, *getattr(error, "__notes__", ())]))
        return BAD_INPUT
    except KeyboardInterrupt as stop:
        terminal.warn(" ".join(["jaxanova: interrupted.", *getattr(stop, "__notes__", ())]))
        return TERMINATED if isinstance(stop, Terminated) else INTERRUPTED
    saved = arguments.command == "demo" or getattr(arguments, "out", None) is not None
    return UNREAD if terminal.output.broken and not saved else code
