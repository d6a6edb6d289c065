"""Look problems up by name."""

import difflib
import numbers
import re
from collections.abc import Iterable

from jaxcg.problems import _cutest
from jaxcg.problems._andrei import ANDREI
from jaxcg.problems._bounded import BOUNDED
from jaxcg.problems._papers import PAPERS
from jaxcg.problems._problem import Problem

_COLLECTIONS = {"papers": PAPERS, "andrei": ANDREI, "bounded": BOUNDED}
_CUTEST = {"cutest": False, "cutest-bounded": True}
SETS = (*_COLLECTIONS, *_CUTEST)
_BUILT_IN = {entry.name: entry for entry in PAPERS + ANDREI + BOUNDED}
_SHORTENED = {"ext": "extended", "ex": "extended", "gen": "generalized", "generalised": "generalized", "and": ""}
_SHORTENED |= {"diag": "diagonal", "tridiag": "tridiagonal", "pert": "perturbed", "function": ""}
# The titles of Andrei's paper, where jaxcg's names are shorter.
_TITLES = {
    "extendedthreeexponentialterms": "extended-tet",
    "extendedblockdiagonalbd1": "extended-bd1",
    "extendedquadraticpenaltyqp1": "extended-qp1",
    "extendedquadraticpenaltyqp2": "extended-qp2",
    "extendedquadraticexponentialep1": "extended-ep1",
}


def _letters(name: str) -> str:
    """What "Ext. White & Holst" and "extended-white-holst" have in common."""
    return "".join(_SHORTENED.get(word, word) for word in re.findall(r"[^\W_]+", name))


_SPELLINGS = _TITLES | {_letters(name): name for name in _BUILT_IN}
_SPELLINGS |= {_letters(name).replace("extended", "ext").replace("generalized", "gen"): name for name in _BUILT_IN}
_SPELLINGS |= {name[-3:]: name for name in _BUILT_IN if re.search(r"-(qf|qp|ep|bd|fh)\d$", name)}


def get(name: str, n: int | None = None) -> Problem:
    """Return a test problem.

    Args:
        name: A name from any collection of `names`, in any letter case, or as papers spell it: `"raydan1"`,
            `"Ext. Rosenbrock"`. The prefix of `"cutest:ROSENBR"` may be dropped unless a built-in problem has the name.
        n: The number of variables. The default is one block for the papers' block functions, 10 for their other
            functions and 100 for Andrei's. A CUTEst problem has one size.

    Raises:
        ValueError: The name is unknown, or the problem has no such size.
        TypeError: `name` is not a string, or `n` is not an integer.
        ImportError: The name starts with `"cutest:"` and sif2jax is not installed.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}")
    n = _size(n)
    key = name.lower()
    if _letters(key) in _SPELLINGS:
        return _BUILT_IN[_SPELLINGS[_letters(key)]].problem(n)

    prefixed = key.startswith(_cutest.PREFIX)
    key = key.removeprefix(_cutest.PREFIX)
    hint = "names() and names('cutest') list the problems"
    try:
        cutest = _cutest.catalogue(False) | _cutest.catalogue(True)
    except ImportError:
        if prefixed:
            raise
        cutest, hint = {}, "names() lists the problems; those of CUTEst need sif2jax, which could not be imported"
    if key.upper() in cutest:
        return _cutest.problem(key.upper(), n)

    known = {k.lower(): _cutest.PREFIX + k for k in cutest}
    if not prefixed:
        known |= {k: k for k in _BUILT_IN}
    raise ValueError(f"unknown problem name {name!r}; {_suggest(known[k] for k in _close(key, known)) or hint}")


def names(collection: str | None = None) -> tuple[str, ...]:
    """Return the names in a collection: `"papers"`, `"andrei"` or `"cutest"`; by default the first two.

    `"bounded"` and `"cutest-bounded"` hold the problems with bounds.
    CUTEst names carry the prefix `"cutest:"` and need sif2jax.
    """
    if collection is None:
        return tuple(entry.name for entry in PAPERS + ANDREI)
    if not isinstance(collection, str):
        raise TypeError(f"collection must be a string or None, got {collection!r}")
    key = collection.lower()
    if key in _COLLECTIONS:
        return tuple(entry.name for entry in _COLLECTIONS[key])
    if key in _CUTEST:
        return tuple(_cutest.PREFIX + name for name in _cutest.catalogue(_CUTEST[key]))
    raise ValueError(f"unknown collection {collection!r}; {_suggest(_close(key, SETS) or SETS)}")


def _size(n: object) -> int | None:
    if n is None:
        return None
    # An entry of a NumPy or JAX array of sizes is as good as an int.
    value = n.item() if getattr(n, "shape", None) == () and hasattr(n, "item") else n
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"n must be an integer or None, got {n!r}")
    return int(value)


def _close(key: str, known: Iterable[str]) -> list[str]:
    known = list(known)
    # Typing a part, such as "maratos" for "extended-maratos", is as likely as a misspelling.
    containing = [k for k in known if len(key) > 2 and key in k]
    return list(dict.fromkeys(containing + difflib.get_close_matches(key, known)))[:3]


def _suggest(options: Iterable[str]) -> str:
    listed = " or ".join(map(repr, options))
    return f"did you mean {listed}?" if listed else ""
