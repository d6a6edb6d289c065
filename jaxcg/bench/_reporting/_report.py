"""Write a finished study's figures, tables, report.html and report.tex."""

import base64
import textwrap
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from jaxcg.bench._reporting import (
    _convergence,
    _costs,
    _figures,
    _findings,
    _format,
    _mathematics,
    _plates,
    _profiles,
    _prose,
    _protocol,
    _sections,
    _symbols,
)
from jaxcg.bench._reporting._cells import cells
from jaxcg.bench._reporting._sections import Section
from jaxcg.bench._study import _cautions, _gallery, _growth, _store
from jaxcg.bench._study._traces import Traces

_SIGNATURE = "% Written by jaxcg, and replaced on each run. Delete this line to keep your changes.\n"
_DOCUMENT = r"""\documentclass{article}
\usepackage[a4paper, margin=2.5cm]{geometry}
\usepackage{graphicx, longtable}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}\usepackage[T1]{fontenc}}{}
\setlength{\emergencystretch}{3em}
\begin{document}
\section*{Numerical results}
%s
\end{document}"""
_WARNING = "\\medskip\\noindent\\textbf{Warning:} %s\n"
_FIGURE = r"""\begin{figure}[!htbp]
\centering
\includegraphics[width=%s\linewidth, height=0.85\textheight, keepaspectratio]{%s.pdf}
\caption{%s}
\label{fig:%s}
\end{figure}"""


class _Picture(NamedTuple):
    name: str
    caption: str
    width: float = 0.8


def _save(folder: Path, name: str, figure: Figure) -> None:
    # Each save would otherwise lay the figure out again, which takes as long as drawing it.
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as raised:
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
        for kind in ("png", "pdf"):
            _store.write(folder / f"{name}.{kind}", _figures.render(figure, kind))
    lacking = "the figures' font lacks some characters of the names"
    for text in {lacking if "Glyph" in str(w.message) else str(w.message) for w in raised if w.category is UserWarning}:
        _cautions.warn(text)


def _draw(folder: Path, table: pd.DataFrame, stored: dict[str, Any]) -> list[_Picture]:
    found, settings = [], stored["settings"]
    restorations, table = _gallery.parted(table, stored)[1], _gallery.compared(table, stored)
    count = len(table[_costs.keys(table)].drop_duplicates())
    # Where every evaluation is of both, a profile of gradients would repeat that of values.
    for metric in ["nfev", "nit", *["njev"] * (not table["njev"].equals(table["nfev"])), "time"]:
        caption = f"Performance profile of {_costs.METRICS[metric]} on {_prose.counted(count, 'problem')}."
        caption += _sections.discards(table)
        found.append(_Picture(f"profile-{metric}", caption))
        _save(folder, found[-1].name, _profiles.plot_profile(table, metric))
    traces = Traces(folder, stored)
    drawn = {label: traces.by_method[label] for label in settings["methods"] if label in traces.by_method}
    # A study from before traces were stored keeps its picture until all of them are at hand.
    if len(drawn) == len(settings["methods"]) or (drawn and not (folder / "convergence.png").exists()):
        _save(folder, "convergence", _convergence.draw(drawn, settings["gtol"], float(settings["norm"])))
    if (folder / "convergence.png").exists():
        found.append(_Picture("convergence", f"Convergence on {traces.problem} with n = {traces.n}."))
    for i, (figure, labels) in enumerate(_plates.plates(folder, restorations, stored.get("pictures", {})), 1):
        caption = f"The original, noisy and restored pictures of {_prose.listed(labels)}, with their PSNR."
        caption += _sections.discards(restorations)
        found.append(_Picture(f"restoration-{i}", caption, 1.0))
        _save(folder, found[-1].name, figure)
    return found


def _write_latex(path: Path, text: str) -> None:
    if path.exists() and not path.read_bytes().startswith(_SIGNATURE.strip().encode()):
        _cautions.warn(f"{path.name} is yours, and was left as it is; delete it to have it written")
    else:
        _store.write(path, f"{_SIGNATURE}{text}\n".encode())


def _sentence(caution: str) -> str:
    return f"Warning: {caution}" + "." * (not caution.endswith("."))


def _latex(
    folder: Path, sections: list[Section], paragraph: str, pictures: list[_Picture], cautions: list[str]
) -> None:
    """`cautions` grows while the tables are set, so the document comes last."""
    tables = {f"table-{section.name}": section.written("latex") for section in sections}
    for name, text in tables.items():
        _write_latex(folder / f"{name}.tex", text)
    _write_latex(folder / "setup.tex", _symbols.latex(paragraph))
    # A long table overfills a page that it shares with a float.
    page_break = lambda text: "\\clearpage\n" * (r"\begin{longtable}" in text)
    _store.write(folder / "tables.tex", "".join(f"{page_break(text)}{text}\n\n" for text in tables.values()).encode())
    inputs = [rf"{page_break(text)}\input{{{name}}}" for name, text in tables.items()]
    figures = [
        _FIGURE % (width, name, _symbols.latex(caption), name)
        for name, caption, width in pictures
        if (folder / f"{name}.pdf").exists()
    ]
    notes = [_WARNING % _symbols.latex(_sentence(caution).removeprefix("Warning: ")) for caution in cautions]
    parts = [r"\input{setup}", "", *notes, *inputs, r"\clearpage", *figures]
    _write_latex(folder / "report.tex", _DOCUMENT % "\n".join(parts))


def _texts(folder: Path, prose: list[str], sections: list[Section]) -> None:
    for name, style, escape in (("tables.txt", "text", str), ("tables.md", "markdown", _format.escape_markdown)):
        parts = [
            *(textwrap.fill(escape(text), 120, break_on_hyphens=False) for text in prose),
            *(section.written(style) for section in sections),
        ]
        _store.write(folder / name, ("\n\n".join(parts) + "\n").encode())


def _page(folder: Path, table: pd.DataFrame, stored: dict[str, Any], pictures: list[_Picture], **parts: Any) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["typeset"] = _mathematics.html
    template = environment.from_string(resources.files(__package__).joinpath("_report.html").read_text("utf-8"))
    png = lambda name: base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    page = template.render(
        settings=stored["settings"],
        environment=stored["environment"],
        runs=len(table),
        converged=int((table["status"] == "converged").sum()),
        levelled=int((table["status"] == "small_decrease").sum()),
        gtol=_prose.tolerance(stored["settings"]["gtol"]),
        compile_time=table["compile_time"].sum(),
        run_time=_prose.with_powers(f"{table['time'].sum():.3g}"),
        pictures=[(caption, png(name), width == 1) for name, caption, width in pictures],
        **parts,
    )
    _store.write(folder / _store.REPORT, page.encode())


def write(
    folder: Path, table: pd.DataFrame, stored: dict[str, Any], baseline: str | None = None, given: Sequence[str] = ()
) -> None:
    """`given` are the warnings that the call has given so far."""
    baseline, compared = baseline or _growth.baseline(stored), _gallery.compared(table, stored)
    known = [*_findings.of(table), *_findings.errors(table), *_protocol.cautions(stored), *given]
    with _mathematics.within(stored.get("mathematics", ())), _cautions.collected() as cautions:
        cautions += dict.fromkeys(known)
        pictures, paragraph = _draw(folder, table, stored), _protocol.paragraph(table, stored)
        summary, *spread = _sections.overview(compared, baseline)
        opening = [summary, _protocol.section(stored), *_sections.failures(table), *spread]
        wins, results = _sections.wins(compared, ["nit", "nfev", "time"]), _sections.results(compared, baseline)
        restoration = _sections.restoration(_gallery.parted(table, stored)[1], baseline)
        sections = [*opening, results, *_sections.by_metric(compared, baseline), *wins, *restoration]
        _latex(folder, sections, paragraph, pictures, cautions)
        listed = [*opening, *wins, _sections.counts(compared, baseline), results, *restoration]
        _texts(folder, [paragraph, *map(_sentence, cautions)], listed)
        tables = [(section.title, section.note, cells(section.frame)) for section in sections]
        _page(folder, table, stored, pictures, paragraph=paragraph, cautions=map(_sentence, cautions), sections=tables)
