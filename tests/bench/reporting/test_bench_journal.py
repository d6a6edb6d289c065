"""Output for a journal: what the LaTeX says, and that it compiles and fits."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from jaxcg import bench, line_searches, problems
from jaxcg.bench._reporting import _figures, _protocol, _report, _sections, _symbols
from jaxcg.bench._study import _cases, _entrants, _growth, _results

needs_latex = pytest.mark.skipif(
    not all(map(shutil.which, ("pdflatex", "pdftotext"))), reason="needs TeX Live and Poppler"
)

LABELS = ["FR", "PRP⁺", "β⁺", "βₖᴺ", "=1+1", "a_b & 100%", "Zhang's three-term HS", "Moré [x]"]
OPTIONS = {"gtol": 1e-6, "norm": "inf", "maxiter": 500, "maxfev": None, "repeats": 0, "batch": False}


def settings(methods, names=("wood",), sizes=None):
    return _growth.request(_entrants.entrants(methods), _cases.cases(list(names), sizes), OPTIONS, {"jax": "0.10"})


def invented(stored):
    rng, rows = np.random.default_rng(0), []
    for run in _growth.runs(stored):
        nit, solved = int(10 ** rng.uniform(1, 4)), rng.random() > 0.05
        status = "converged" if solved else "iteration_limit"
        rows.append(_results.Row(*run, status, solved, nit, 3 * nit, 2 * nit, 0.0, 0.0, nit * 3e-5, 0.1))
    return _results.frame(rows)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The report of 8 methods on 80 problems."""
    folder = tmp_path_factory.mktemp("large")
    stored = settings(dict.fromkeys(LABELS, "hs"), problems.names("andrei")[:40], [100, 10_000])
    table = invented(stored)
    _report.write(folder, table, stored, baseline="β⁺")
    return folder, table


def compiled(folder, name):
    """The text of the PDF, once it has compiled with nothing over a margin."""
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", name], cwd=folder, capture_output=True)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    assert not re.findall("Overfull.*|Float too large.*|.*multiply.defined.*", log)
    return subprocess.check_output(["pdftotext", "-layout", f"{name}.pdf", "-"], cwd=folder, text=True)


@needs_latex
def test_the_studys_document_compiles(study):
    text = compiled(study[0], "report")
    assert "(continued)" in text and "Performance profile of time on 80 problems" in text
    assert "a_b & 100%" in text and "=1+1" in text


@needs_latex
@pytest.mark.parametrize("options", ["", "twocolumn"])
def test_the_tables_fit_a_plain_template(study, options):
    folder, table = study
    preamble = rf"\documentclass[{options}]{{article}}\usepackage{{longtable}}"
    (folder / "paper.tex").write_text(preamble + r"\begin{document}\input{tables}\end{document}")
    assert set(table["nfev"][table["success"]].astype(str)) <= set(compiled(folder, "paper").split())


@needs_latex
def test_a_large_bare_table_needs_no_package(study, tmp_path):
    table = study[1].replace({"method": {"FR": "дв" + "W" * 60 + " ‖ỹ‖₂ -- \\x{"}})
    with pytest.warns(UserWarning, match="pdfLaTeX lacks"):
        body = bench.format_table(bench.counts_table(table), "latex")
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    assert "Solved of 80" in compiled(tmp_path, "paper")


def test_figures_have_no_type_3_fonts_or_titles(study):
    folder, table = study
    for data in [path.read_bytes() for path in folder.glob("profile-*.pdf")] + [
        _figures.render(figure := bench.plot_profile(table), "pdf")
    ]:
        assert b"/Type3" not in data and b"/FontFile2" in data
    assert not figure.axes[0].get_title()
    assert figure.axes[0].get_legend().get_texts()[3].get_text() == r"$\beta_{k}^{N}$"


@pytest.mark.parametrize("name", ["tables.txt", "tables.md", "tables.tex", "table-results.tex"])
def test_a_studys_tables_read_back(study, name):
    folder, table = study
    with pytest.warns(UserWarning, match="skipped"):
        found = bench.read_table(folder / name)
    columns, solved = ["problem", "n", "method", "nit", "nfev", "njev", "time"], table["success"]
    # A wide table is set in parts, each with some of the methods.
    assert len(found) == len(table)
    found = table[["problem", "n", "method"]].merge(found, how="left")
    assert list(found["success"]) == list(solved)
    pd.testing.assert_frame_equal(found.loc[solved, columns], table.loc[solved, columns], check_dtype=False, rtol=0.01)


def test_a_file_of_the_users_is_not_overwritten(tmp_path):
    (tmp_path / "report.tex").write_text("mine")
    with pytest.warns(UserWarning, match="report.tex is yours"):
        _report._write_latex(tmp_path / "report.tex", "ours")
    assert (tmp_path / "report.tex").read_text() == "mine"


def test_the_results_table(read):
    table = read(
        "problem,n,method,NOI,CPU\nA,2,x,10,1.5\nA,2,y,10,0.5\nB,2,x,1,9\nB,2,y,F,F\nC,2,x,30,2.5\nC,2,y,10,1.5"
    )
    text = _sections.results(table, "y").written("latex")
    assert r"\label{tab:results}" in text and r"percentages are of the total of y.}" in text
    assert [line for line in text.splitlines() if line.endswith(r"\\")] == [
        r" &  & \multicolumn{2}{c}{x} & & \multicolumn{2}{c}{y} \\",
        r"problem & n & NOI & CPU (s) & & NOI & CPU (s) \\",
        r"A & 2 & \textbf{10} & 1.50 & & \textbf{10} & \textbf{0.500} \\",
        r"B & 2 & \textbf{1} & \textbf{9.00} & & F & F \\",
        r"C & 2 & 30 & 2.50 & & \textbf{10} & \textbf{1.50} \\",
        r"\hline \multicolumn{2}{l}{Solved of 3} & 3 &  & & 2 &  \\",
        r"\multicolumn{2}{l}{Total of 2} & 40 & 4.00 & & \textbf{20} & \textbf{2.00} \\",
        r"\multicolumn{2}{l}{Percentage} & 200.0 & 200.0 & & 100.0 & 100.0 \\",
    ]


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("β⁺", r"$\beta^{+}$"),
        ("βₖᴺ", r"$\beta_{k}^{N}$"),
        ("PRP⁺", r"PRP$^{+}$"),
        ("dₖ₊₁ (θ̂)", r"$d_{k+1}$ ($\hat{\theta}$)"),
        ("=1+1", "=1+1"),
        ("a_b & 100%", r"a\_b \& 100\%"),
        ("$x^2$", r"\$x\textasciicircum{}2\$"),
        ("Moré--ﬁt", r"Mor\'{e}-{}-fit"),
    ],
)
def test_labels(label, expected):
    assert _symbols.latex(label) == expected


def test_the_set_up_is_stated_and_differences_are_warned_of():
    tuned = {"method": "fr", "line_search": line_searches.strong_wolfe(c2=0.4)}
    same, mixed = settings(["fr", "hs"]), settings({"A": tuned, "B": "hs"})
    assert not _protocol.cautions(same)
    assert "differ in their line search, so" in _protocol.cautions(mixed)[0]
    assert (
        "The line search was strong Wolfe (c1 = 0.0001, c2 = 0.4) for A; strong Wolfe (c1 = 0.0001, c2 = 0.1) for B. "
        "The restart rule was Powell (threshold = 0.2) for every method."
    ) in _protocol.paragraph(invented(mixed), mixed)
