"""Dispatch a command. Bad input exits 2 with one message."""

from __future__ import annotations

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxanova._cli.parser import build_parser
from jaxanova._messages import AnovaWarning, InputError, MissingExtraError


def _command(name: str) -> Any:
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
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnovaWarning)  # The result prints them as its notes.
            return int(_command(arguments.command).run(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, MissingExtraError, OSError) as error:
        print(f"jaxanova: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("jaxanova: error: out of memory. Lower --memory, or use a mask.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxanova: interrupted.", file=sys.stderr)
        return 130
