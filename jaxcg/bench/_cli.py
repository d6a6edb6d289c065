"""The commands. Each imports what it needs when it runs, so that help and `list` work without the bench extra."""

import contextlib
import enum
import importlib.metadata
import math
import os
import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxcg import bench, line_searches
from jaxcg.bench import _process
from jaxcg.bench._extra import require
from jaxcg.bench._study import _calls, _names

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_USUAL_NOISE = "30%,50%,70%"


class Style(enum.StrEnum):
    text = "text"
    markdown = "markdown"
    latex = "latex"


Baseline = Annotated[
    str | None, Option(metavar="LABEL", help="The method that percentages refer to; by default the first.")
]
MathLabels = Annotated[bool, Option("--math-labels", help="Set what labels have between dollar signs as mathematics.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress bar.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcg {importlib.metadata.version('jaxcg')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Compare conjugate-gradient methods, from a new formula to a paper's tables and profiles."""


def _items(texts: list[str]) -> list[str]:
    return [item for text in texts for item in _calls.split(text)]


def _labelled(methods: list[str], labels: list[str] | None) -> list[str] | dict[str, str]:
    if not labels:
        return methods
    methods = _calls.scanned(methods)
    # Given once for each method, a label may hold any commas.
    ways = labels, _items(labels), [item.strip() for text in labels for item in text.split(",") if item.strip()]
    labels = next((way for way in ways if len(way) == len(methods)), ways[1])
    if len(labels) != len(methods):
        raise ValueError(f"--labels has {len(labels)} labels for {len(methods)} methods")
    return dict(zip(_names.checked("--labels", labels), methods, strict=True))


def _search(name: str | None, **constants: float | None) -> str | None:
    given = {key: [repr(value)] for key, value in constants.items() if value is not None}
    if not given:
        return name
    call = _calls.Call.of(name or "strong-wolfe")
    for key in given.keys() & call.arguments.keys():
        raise ValueError(f"{key} is given twice, in {name} and as --{key}")
    return str(call._replace(arguments=call.arguments | given))


def _level(text: str) -> float:
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = math.nan
    level = number / 100 if number > 1 or text.endswith("%") else number
    if not 0 < level < 1:
        raise ValueError(f"--noise takes levels such as 30%,50% or 0.3,0.5, not {text!r}")
    return level


def _restorations(pictures: list[str] | None, noise: list[str] | None, seed: int) -> list[Any]:
    from jaxcg.problems import salt_and_pepper

    if not pictures and not noise:
        return []
    require()
    # A file's name may hold commas.
    files = [one for text in pictures or ["sample"] for one in ([text] if os.path.isfile(text) else _items([text]))]
    levels = dict.fromkeys(map(_level, _items(noise or [_USUAL_NOISE])))
    return [salt_and_pepper(file, level, seed) for file in dict.fromkeys(files) for level in levels]


def _resumable(out: Path) -> contextlib.AbstractContextManager[None]:
    return _process.farewell(f"Interrupted. The finished runs are in {out}, and the same command resumes.")


def _warn(*cautions: str) -> None:
    for caution in cautions:
        typer.echo(f"warning: {caution}", err=True)


def _conclude(table: "pd.DataFrame", out: Path) -> None:
    from jaxcg.bench._reporting import _findings, _protocol, _sections
    from jaxcg.bench._study import _gallery, _growth, _store

    stored = _store.settings_of(out)
    assert stored is not None
    baseline = _growth.baseline(stored)
    sections = _sections.overview(_gallery.compared(table, stored), baseline)
    for section in sections + _sections.restoration(_gallery.parted(table, stored)[1], baseline):
        print(section.written("text").partition("\n")[2], end="\n\n")
    _warn(*_protocol.differences(stored))
    print(f"Report: {out / 'report.html'}, and for pdflatex {out / 'report.tex'}")
    if (table["status"] == "error").all():
        raise ValueError(*_findings.errors(table))
    _warn(*_findings.errors(table))


@app.command()
def compare(
    methods: Annotated[
        list[str],
        Option(
            metavar="LIST",
            help="Names, opponents or FILE.py:NAME, with commas between. 'dl(t=0)' sets a constant, and 'dl(t=0,1)' "
            "scans it.",
        ),
    ],
    problems: Annotated[
        list[str] | None,
        Option(
            metavar="LIST",
            help="Names, sets such as papers, andrei or bounded, or FILE.py:NAME for a pair (fun, x0). "
            "'wood(n=100,200)' has sizes of its own. Without this or --pictures, the set papers.",
        ),
    ] = None,
    n: Annotated[
        list[str] | None,
        Option("--n", "-n", metavar="LIST", help="Sizes, as 100,200 or 100:1000:100. By default each problem's own."),
    ] = None,
    out: Annotated[Path, Option(metavar="FOLDER", help="Where the study goes.")] = Path("study"),
    line_search: Annotated[
        str | None, Option(metavar="NAME", help="One search for all methods, such as 'wolfe(c2=0.9)'.")
    ] = None,
    c1: Annotated[
        float | None,
        Option(help="The search's constant of sufficient decrease; the search is by default strong-wolfe."),
    ] = None,
    c2: Annotated[float | None, Option(help="Likewise, its constant of curvature.")] = None,
    restart: Annotated[
        list[str] | None, Option(metavar="LIST", help="Restart rules for all methods, not each one's own.")
    ] = None,
    labels: Annotated[
        list[str] | None, Option(metavar="LIST", help="The methods' names in tables and figures, in order.")
    ] = None,
    baseline: Baseline = None,
    gtol: Annotated[float, Option(help="A run succeeds when the gradient's norm is at most this.")] = 1e-6,
    norm: Annotated[float, Option(metavar="2|inf", help="The gradient's norm.")] = math.inf,
    ftol: Annotated[
        float | None,
        Option(help="A run also succeeds when its relative decrease is at most this three times in a row."),
    ] = None,
    pictures: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="Pictures to restore from salt-and-pepper noise: files, or sample."),
    ] = None,
    noise: Annotated[
        list[str] | None, Option(metavar="LIST", help=f"The levels of that noise; by default {_USUAL_NOISE}.")
    ] = None,
    picture_ftol: Annotated[float | None, Option(help="As --ftol, for the pictures alone.")] = None,
    math_labels: MathLabels = False,
    maxiter: Annotated[int, Option(help="The most iterations in a run.")] = 10_000,
    maxfev: Annotated[int | None, Option(help="The most function values in a run.")] = None,
    repeats: Annotated[int, Option(help="Also run from this many perturbed starts, and report the spread.")] = 0,
    perturbation: Annotated[float, Option(help="The largest relative change of an entry of the start.")] = 0.01,
    seed: Annotated[int, Option(help="The seed of the perturbations and of the noise.")] = 0,
    batch: Annotated[
        bool,
        Option("--batch", help="Compile once for many problems and sizes. Times are then those of padded vectors."),
    ] = False,
    jobs: Annotated[
        int | None,
        Option(
            "--jobs", "-j", help="Programs to compile at once; by default the cores, up to 4. Runs are timed alone."
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Run methods on problems, and write results.csv, figures, tables, report.html and report.tex.

    Each row is saved as it comes, and the same command resumes an interrupted study. With more methods, problems or
    sizes it runs only those. `jaxcg list` shows the names.

    \b
    Example:
      jaxcg compare --methods kn2,zhang-hs,my_file.py:my_rule \\
          --problems rosenbrock,wood --n 100,200 --out study

    \b
    where my_file.py gives beta, or the whole direction, from p.g, g_prev, d, s, y,
    alpha, f, f_prev and k:
      my_rule = lambda p: p.g @ p.y / (p.d @ p.y)
    """
    with _resumable(out):
        restorations = _restorations(pictures, noise, seed)
        table = bench.compare(
            _labelled(_items(methods), labels),
            _items(problems or ["papers"] * (not restorations)) + restorations,
            _calls.sizes(_items(n), "--n") if n else None,
            line_search=_search(line_search, c1=c1, c2=c2),
            restart=tuple(_items(restart)) if restart else None,
            gtol=gtol,
            norm=norm,
            maxiter=maxiter,
            maxfev=maxfev,
            repeats=repeats,
            perturbation=perturbation,
            seed=seed,
            batch=batch,
            out=out,
            progress=not quiet,
            baseline=baseline,
            jobs=jobs,
            ftol=ftol,
            picture_ftol=picture_ftol,
            math_labels=math_labels,
        )
    _conclude(table, out)


@app.command()
def profile(
    table: Annotated[
        list[Path], Argument(help="A study's folder, or files: CSV, text, Markdown, xlsx, LaTeX or perprof-py's.")
    ],
    metric: Annotated[
        str | None, Option(metavar="NAME", help="nit (or NOI), nfev (or NOF), njev or time; by default nfev, if given.")
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The figure: .png, .pdf, .svg or .eps.")] = Path("profile.png"),
    tables: Annotated[Style | None, Option(help="Also print the results and wins tables in this style.")] = None,
    baseline: Baseline = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="For text that is not Unicode, such as cp1256.")
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar=".|,", help="The decimal mark, if the file leaves it in doubt.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet, or a LaTeX table's label or number.")] = None,
    cells: Annotated[
        str | None, Option(metavar="ORDER", help="What cells hold, such as NOI/NOF/CPU, if the file does not say.")
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="The methods' names, for a table without a header or for each file."),
    ] = None,
    success: Annotated[
        list[str] | None, Option(metavar="LIST", help="The words or codes that mean success, such as 0 or acceptable.")
    ] = None,
    failure: Annotated[
        list[str] | None,
        Option(
            metavar="LIST", help="What else marks a failure, such as div, NOI=2000 or 'g>1e-5'; none guesses nothing."
        ),
    ] = None,
    math_labels: MathLabels = False,
) -> None:
    """Draw the Dolan-More performance profile of a study, or of your own table.

    Your table has a row for each run, under the headings problem, method, NOI and NOF; or a row for each problem, with
    each method's name over its own columns or packed cells. F, *, >1000 or an empty count marks a failure.

    \b
    Example:
      jaxcg profile table.csv --metric nfev --out profile.png
    """
    require()
    from jaxcg.bench._reporting import _costs, _figures, _findings, _mathematics, _sections
    from jaxcg.bench._study import _gallery, _growth, _store

    kind = out.suffix[1:].lower()
    if kind not in ("png", "pdf", "svg", "eps"):
        raise ValueError(f"--out must end in .png, .pdf, .svg or .eps, not {out.name!r}")
    lists = {"labels": labels, "success": success, "failure": failure}
    options: dict[str, Any] = {key: texts if texts[1:] else texts[0] for key, texts in lists.items() if texts}
    # A matrix holds one measure, which is then the one to draw.
    cells = cells or (metric if labels else None)
    runs = bench.read_table(table, encoding=encoding, decimal=decimal, sheet=sheet, cells=cells, **options)
    _warn(*_findings.of(runs))
    stored = (len(table) == 1 and table[0].is_dir() and not labels and _store.settings_of(table[0])) or {}
    runs = _gallery.compared(runs, stored)
    if baseline is None and stored and _growth.baseline(stored) in set(runs["method"]):
        baseline = _growth.baseline(stored)
    baseline = _names.among("baseline", baseline, runs["method"])
    metric = metric or next(name for name in ("nfev", *_costs.METRICS) if name in runs)
    sections = [_sections.summary(runs, metric)]
    if tables:
        # On a terminal, NOI/NOF in one cell is the easier to read.
        packs = tables != Style.latex and ("nit" in runs or "nfev" in runs)
        sections += [
            (_sections.counts if packs else _sections.results)(runs, baseline),
            *_sections.wins(runs, [metric]),
        ]
    write = lambda one: (
        one.written("latex") if tables == Style.latex else bench.format_table(one.frame, tables or "text")
    )
    with _mathematics.within([*runs["method"], *runs["problem"]] if math_labels else stored.get("mathematics", ())):
        picture, text = _figures.render(bench.plot_profile(runs, metric), kind), "\n\n".join(map(write, sections))
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(picture)
    print(text)
    typer.echo(f"Figure: {out}", err=True)


@app.command()
def diagnose(method: Annotated[str, Argument(help="A name, or FILE.py:NAME.")]) -> None:
    """Test a formula for termination, conjugacy, descent and scale.

    \b
    Example:
      jaxcg diagnose my_file.py:my_rule
    """
    checks = bench.diagnose(method)
    print(
        bench.format_table(checks.assign(passed=checks["passed"].map({True: "yes", False: "NO"}).fillna("undecided")))
    )


@app.command("list")
def list_names() -> None:
    """Show the methods, searches, restart rules and problems."""
    from jaxcg import methods, problems, restarts
    from jaxcg.bench._study._setup import OPPONENTS
    from jaxcg.problems._registry import SETS

    groups: dict[str, Any] = {
        "Methods": methods.names(),
        "Opponents, also for --methods": OPPONENTS,
        "Line searches": line_searches.names(),
        "Restart rules": restarts.names(),
    }
    for name in SETS:
        try:
            groups[f"Problems in the set {name}"] = problems.names(name)
        except ImportError:
            groups[f"Problems in the set {name}"] = ["none until sif2jax is installed"]
    width = min(shutil.get_terminal_size().columns, 120) - 2
    for title, names in groups.items():
        lines = textwrap.wrap(", ".join(names), max(width, 40), break_on_hyphens=False)
        print(f"{title}:", *lines, sep="\n  ", end="\n\n")


@app.command()
def reproduce(
    year: Annotated[int, Argument(help="The paper: 1976, 2002, 2005, 2010 or 2020.")],
    quick: Annotated[bool, Option("--quick", help="2020: run 6 of the 72 functions, at 3 of the 10 sizes.")] = False,
    tight: Annotated[
        bool, Option("--tight", help="2020: use strong Wolfe with c2 = 0.1, not the paper's search.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="2020: where the study goes; by default study-2020.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Run a paper's experiment again, and judge its claim.

    The first four print their tables. 2020 is a study of 2,160 runs that draws the paper's three profiles; the same
    command resumes it.
    """
    if year not in (1976, 2002, 2005, 2010, 2020):
        raise ValueError(f"there is no paper of {year}; choose from 1976, 2002, 2005, 2010 and 2020")
    if year != 2020:
        if quick or tight or out:
            raise ValueError("--quick, --tight and --out are for 2020 only")
        from jaxcg.bench import _papers

        print(_papers.reproduce(year))
        return
    require()
    from jaxcg.bench._papers import _year2020

    out = out or Path("study-2020" + "-quick" * quick + "-tight" * tight)
    with _resumable(out):
        table, protocol = _year2020.reproduce(out, quick=quick, tight=tight, progress=not quiet)
    print(protocol, end="\n\n")
    _conclude(table, out)
    print(f"\n{_year2020.verdict(table)}")
