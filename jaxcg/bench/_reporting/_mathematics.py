"""Mathematics between dollar signs, in the labels of a caller who asks for it."""

import contextlib
import re
from collections.abc import Iterable, Iterator

import markupsafe

from jaxcg.bench._reading import _tex
from jaxcg.bench._reporting import _symbols

_FORMULA = re.compile(r"\$[^$]+\$")
# What both matplotlib and pdfLaTeX without packages can set. Nothing else reaches a document.
_COMMANDS = {
    *(command for command in _symbols.MATH.values() if re.fullmatch(r"\\(\w+|\|)", command)),
    *re.findall(
        r"\S+", r"\mathrm \mathbf \mathit \mathsf \mathtt \mathcal \frac \sqrt \, \; \{ \} \max \min \log \exp"
    ),
    *re.findall(r"\S+", r"\hat \bar \tilde \dot \vec \widehat \widetilde \overline \prime \star \dagger \top \in"),
    *re.findall(r"\S+", r"\varepsilon \varphi \varrho \langle \rangle \circ \sim \to \mp"),
}
_SYNONYMS = {r"\text": r"\mathrm", r"\textrm": r"\mathrm", r"\le": r"\leq", r"\ge": r"\geq", r"\ne": r"\neq"}
_SYNONYMS |= {c: f"{command} " for c, command in _symbols.MATH.items()}
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\^\^|.")
_TAGS = str.maketrans({"\ue000": "<sup>", "\ue001": "</sup>", "\ue002": "<sub>", "\ue003": "</sub>"})


def _checked(formula: str, label: str) -> str:
    from matplotlib.mathtext import MathTextParser

    source = _TOKEN.sub(lambda token: _SYNONYMS.get(token[0], token[0]), formula[1:-1])
    for token in _TOKEN.findall(source):
        if token not in _COMMANDS and not re.fullmatch(r"[-+*/=<>()\[\]{}|.,:;!'^_ a-zA-Z0-9]", token):
            raise ValueError(f"the mathematics in the label {label!r} has {token}, which a label cannot have")
    try:
        MathTextParser("path").parse(f"${source}$")
    except (ValueError, RecursionError):
        raise ValueError(f"the mathematics in the label {label!r} is not well formed; check its braces") from None
    return f"${source}$"


def _formulas(labels: Iterable[object]) -> dict[str, str]:
    return {one: _checked(one, label) for label in set(map(str, labels)) for one in _FORMULA.findall(label)}


def checked(labels: list[str]) -> list[str]:
    """Those of the labels that have mathematics, if it can all be set."""
    return [label for label in labels if _formulas([label])]


@contextlib.contextmanager
def within(labels: Iterable[object]) -> Iterator[None]:
    """Set the formulas of these labels as mathematics, wherever they appear."""
    token = _symbols.formulas.set(_symbols.formulas.get({}) | _formulas(labels))
    try:
        yield
    finally:
        _symbols.formulas.reset(token)


class _Tagging(_tex.Reader):
    def script(self, level: str, text: str) -> str:
        return f"\ue000{text}\ue001" if level == "^" else f"\ue002{text}\ue003"


def plain(text: str) -> str:
    """The characters that are set for the text."""
    return "".join(_tex.Reader().text(_tex.parse(piece)) if math else piece for piece, math in _symbols.pieces(text))


def html(text: str) -> markupsafe.Markup:
    tagged = lambda source: str(markupsafe.escape(_Tagging().text(_tex.parse(source)))).translate(_TAGS)
    pieces = (tagged(piece) if math else markupsafe.escape(piece) for piece, math in _symbols.pieces(str(text)))
    return markupsafe.Markup("".join(pieces))
