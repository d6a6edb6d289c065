"""What the figures share. They are made without pyplot, so they need no screen and change no global state."""

import io
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcg.bench._reporting import _symbols

# Okabe and Ito's colours; the dashes keep the curves apart in a journal's black and white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LONGEST_LABEL = 40


class _Figure(Figure):
    def savefig(self, *args: Any, **options: Any) -> None:
        """Embed TrueType fonts: journals refuse matplotlib's usual Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """Show in a notebook even though pyplot was never loaded."""
        return render(self, "png")


def blank(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def canvas(ax: Axes | None) -> tuple[Any, Axes]:
    ax = ax or blank(6.4, 4.2).add_subplot()
    ax.grid(alpha=0.25)
    return ax.figure, ax


def style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.6}


def show(artist: Any, name: str) -> None:
    """Raised and lowered characters become mathematics, as in the tables; `$` starts none unless asked."""
    has_backslash = any("\\" in piece for piece, math in _symbols.pieces(name) if not math)
    is_math = _symbols.has_mathematics(name) and not has_backslash
    artist.set(text=_symbols.mathtext(name) if is_math else name, parse_math=is_math, usetex=False)


def shortened(label: str, most: int) -> str:
    whole = len(label) <= most or _symbols.pieces(label)[1:]
    return label if whole else f"{label[: most // 2 - 1]}…{label[-(most // 2) :]}"


def legend(ax: Axes, lines: list[Any], labels: list[Any], corner: str) -> None:
    # Labels are filled in afterwards because matplotlib hides those that start with an underscore.
    place: dict[str, Any] = {"loc": corner}
    if len(lines) > 6:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "fontsize": "small", "ncols": -(-len(lines) // 18)}
        if isinstance(ax.figure, _Figure):
            ax.figure.set_figwidth(6.4 + 1.8 * place["ncols"])
    box = ax.legend(lines, ["-"] * len(lines), handlelength=3, **place)
    for artist, label in zip(box.get_texts(), map(str, labels), strict=True):
        show(artist, shortened(label, _LONGEST_LABEL))


def render(figure: Figure, kind: str) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=kind, dpi=130)
    return data.getvalue()
