"""Names in LaTeX: Greek letters, superscripts and subscripts become mathematics, and all else stays text."""

import contextvars
import itertools
import re
import unicodedata
from collections.abc import Callable

from jaxcg.bench._study import _cautions

# From each formula that a caller wants set as mathematics to its checked source. See `_mathematics.within`.
formulas: contextvars.ContextVar[dict[str, str]] = contextvars.ContextVar("formulas")

TEXT = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*`"},  # After the \\ that ends the row before, [ and * would be its arguments.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **dict(zip("–—‘’“”‐‑", ["--", "---", "`", "'", "``", "''", "-", "-"], strict=True)),
    **{c: f"\\{name}{{}}" for c, name in zip("ßøØłŁæÆœŒı…†", "ss o O l L ae AE oe OE i dots dag".split(), strict=True)},  # noqa: SIM905
}
_greek = lambda c: unicodedata.name(c).split()[-1].replace("LAMDA", "LAMBDA")
MATH = {
    **{c: "\\" + _greek(c).lower() for c in "αβγδεζηθικλμνξπρστυφχψω"},
    **{c: "\\" + _greek(c).title() for c in "ΓΔΘΛΞΠΣΥΦΨΩ"},
    **{c: rf"\mathrm{{{latin}}}" for c, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)},
    **{"ς": r"\varsigma", "ϑ": r"\vartheta", "ℓ": r"\ell", "−": "-", "′": r"{}^{\prime}", "°": r"{}^{\circ}"},
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm", "×": r"\times", "·": r"\cdot"},
    **{"∞": r"\infty", "‖": r"\|", "∇": r"\nabla", "∂": r"\partial", "→": r"\rightarrow", "∗": r"\ast", "√": r"\surd"},
}
# Each combining mark's command in text and in mathematics.
ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
    "\u0327": ("c", "underline"),
}


def level(c: str) -> str:
    """^ for a raised character, _ for a lowered one, and nothing for any other."""
    found = {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(c).partition(" ")[0], "")
    plain = unicodedata.normalize("NFKC", c)
    return found if plain.isascii() or plain in MATH else ""


def pieces(text: str) -> list[tuple[str, bool]]:
    """The text in order, with whether each piece is one of the `formulas`."""
    known = formulas.get({})
    parts = re.split(f"({'|'.join(map(re.escape, known))})", text) if known else [text]
    return [(part, bool(i % 2)) for i, part in enumerate(parts)]


def has_mathematics(text: str) -> bool:
    return any(math or any(map(level, piece)) for piece, math in pieces(text))


def _clusters(text: str) -> list[tuple[str, str, str]]:
    """Each character, with its accents and the raised and lowered characters after it."""
    found: list[list[str]] = []
    for c in text:
        if level(c):
            found = found or [["", "", ""]]
            found[-1][2] += c
            continue
        for part in c if c in MATH or c in TEXT else unicodedata.normalize("NFKD", c):
            if unicodedata.combining(part) and found:
                found[-1][1] += part
            else:
                found.append([part, "", ""])
    return [(base, accents, scripts) for base, accents, scripts in found]


def _scripts(scripts: str) -> str:
    levels = {"_": "", "^": ""}
    for c in scripts:
        plain = unicodedata.normalize("NFKC", c)
        levels[level(c)] += MATH[plain] + " " * plain.isalpha() if plain in MATH else plain
    return "".join(f"{sign}{{{content.strip()}}}" for sign, content in levels.items() if content)


def _accented(base: str, accents: str, math: bool) -> str:
    for accent in accents:
        base = f"\\{ACCENTS[accent][math]}{{{base}}}" if accent in ACCENTS else base
    return base


def _text(base: str, accents: str) -> str:
    if base not in TEXT and not (base.isascii() and base.isprintable()):
        _cautions.warn("pdfLaTeX lacks some characters of the names, which are set as [U+code]")
        return f"{{[}}U+{ord(base):04X}{{]}}"
    return _accented(TEXT.get(base, base), accents, math=False)


def _convert(name: str, as_text: Callable[[str, str], str]) -> str:
    return "".join(formulas.get()[piece] if math else _converted(piece, as_text) for piece, math in pieces(name))


def _converted(name: str, as_text: Callable[[str, str], str]) -> str:
    clusters, pieces = _clusters(name), []
    for i, (base, accents, scripts) in enumerate(clusters):
        # A lone letter with an index is a variable, as in dₖ; the last letter of PRP⁺ is not.
        is_variable = scripts and base.isascii() and base.isalpha() and not (i and clusters[i - 1][0].isalnum())
        if base in MATH or is_variable:
            pieces.append((True, _accented(MATH.get(base, base), accents, math=True) + _scripts(scripts)))
        else:
            pieces += [(False, as_text(base, accents))] + [(True, _scripts(scripts))] * bool(scripts)
    runs = ((math, [piece for _, piece in run]) for math, run in itertools.groupby(pieces, lambda piece: piece[0]))
    return "".join(f"${' '.join(run)}$" if math else "".join(run) for math, run in runs)


def latex(name: str) -> str:
    """The name as pdfLaTeX takes it with no package."""
    return _convert(re.sub("-(?=-)", "-\0", name), lambda base, accents: "{}" if base == "\0" else _text(base, accents))


def mathtext(name: str) -> str:
    """The name as matplotlib takes it."""
    return _convert(name, lambda base, accents: unicodedata.normalize("NFC", base + accents).replace("$", r"\$"))
