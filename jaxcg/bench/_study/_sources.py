"""The user's own code: loading it from `file.py:name`, and telling whether it has changed."""

import ast
import functools
import hashlib
import inspect
import runpy
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.bench._study import _cautions
from jaxcg.bench._study._calls import Call

_LIBRARIES = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib", "scripts")),
    *(str(Path(module.__file__ or "").parent) for module in (jax, np, sys.modules["jaxcg"])),
    "<",
)
_CARET = "; ^ is no power in Python, so write **"


class Loaded(NamedTuple):
    name: str
    value: Any
    origin: str


def is_reference(spec: Any) -> bool:
    return isinstance(spec, str) and (".py:" in spec or spec.endswith(".py"))


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _place(file: str, line: int | None) -> str:
    return f" ({Path(file).name}, line {line})"


def place_of(function: Any) -> str:
    """The file and line where the user defined a function, in brackets; empty if they are unknown."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return _place(code.co_filename, code.co_firstlineno) if code and not code.co_filename.startswith(_LIBRARIES) else ""


def _culprit(error: BaseException | None) -> tuple[str, str]:
    """The innermost place in the user's code that an error passed through, and the text of that line."""
    found = "", ""
    while error is not None:
        if isinstance(error, SyntaxError) and error.filename:
            return _place(error.filename, error.lineno), error.text or ""
        for frame in traceback.extract_tb(error.__traceback__):
            if not frame.filename.startswith(_LIBRARIES):
                found = _place(frame.filename, frame.lineno), frame.line or ""
        error = None if found[0] else error.__cause__
    return found


def describe(error: BaseException, function: Any = None) -> str:
    """An exception on one line, with the place in the user's code that raised it, or else that of `function`."""
    message = error.msg if isinstance(error, SyntaxError) else error
    text = "".join(c if c.isprintable() else " " for c in str(message).strip().split("\n")[0])
    place, line = _culprit(error)
    caret = "xor" in text or "for ^" in text or (isinstance(error, SyntaxError) and "^" in line.partition("#")[0])
    text = f"{type(error).__name__}: {text}"[:300].strip().removesuffix("." * caret)
    return text + (place or place_of(function)) + _CARET * caret


def _check_powers(path: Path) -> None:
    """Python takes 10^-4 for -10, and nothing later can tell."""
    whole = lambda node: type(getattr(getattr(node, "operand", node), "value", None)) is int
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            left, right = node.left, node.right
            # In 10^-4 * t, the product is taken first.
            while isinstance(left, ast.BinOp) or isinstance(right, ast.BinOp):
                left, right = getattr(left, "right", left), getattr(right, "left", right)
            if whole(left) and whole(right):
                _cautions.warn(f"The code has {ast.unparse(node)}{_place(str(path), node.lineno)}{_CARET}.")


def _with_constants(value: Any, call: Call) -> Any:
    """Constants go to a function that makes a formula, or else to the formula's own arguments after `p`."""
    unnamed, named = call.values()
    if not callable(value) or unnamed:
        raise ValueError(f"{call}: constants go by name to a function, such as rule(p, t=0.1) with rule(t=0.5)")
    try:
        signature = inspect.signature(value)
        signature.bind_partial(**named)
        first = next(iter(signature.parameters.values()))
        is_formula = first.name not in named and first.default is first.empty and first.kind != first.VAR_KEYWORD
        return functools.partial(value, **named) if is_formula else value(**named)
    except Exception as error:
        raise ValueError(f"{call}: {describe(error, value)}") from error


def load(text: str) -> Loaded:
    call = Call.of(text)
    reference = call.name
    if reference.endswith(".py"):
        raise ValueError(f"say which name in {reference} to use, as in {reference}:my_rule")
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    # As when the file is run as a script, it may import its neighbours.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        namespace = runpy.run_path(str(path), run_name=path.stem)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} could not be loaded: {describe(error)}") from error
    finally:
        sys.path.remove(folder)
    if name not in namespace:
        defined = ", ".join(key for key in namespace if not key.startswith("_")) or "nothing"
        raise ValueError(f"{file} has no {name!r}; it defines {defined}")
    _check_powers(path)
    value = _with_constants(namespace[name], call) if call.arguments else namespace[name]
    return Loaded(name + call.suffix, value, f"{path.name}:{name}{call.suffix}, file {digest(path.read_bytes())}")


def fingerprint(function: Callable[[Any], Any], x: np.ndarray) -> str:
    """A digest of the traced program, which covers the closures, globals and helpers that source text misses."""
    try:
        text = jax.jit(lambda x: function(x)).lower(x).as_text()
    except Exception as error:
        text = type(error).__name__  # Each run will record the error itself.
    return f"program {digest(text.encode())}"
