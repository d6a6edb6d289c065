"""One command from a scanned constant, a broken formula and a picture to every output."""

import contextlib
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from jaxcg import bench, problems
from jaxcg.__main__ import main
from jaxcg.bench._reporting import _findings, _prose
from jaxcg.bench._study import _gallery

needs_latex = pytest.mark.skipif(
    not all(map(shutil.which, ("pdflatex", "pdftotext"))), reason="needs TeX Live and Poppler"
)
LABELS = [r"$\beta_k^{DL}$ 0", "DL 1", "HS", "NaN", "slip"]


def run(*arguments):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as stop,
    ):
        main(list(map(str, arguments)))
    assert stop.value.code == 0, err.getvalue()
    return out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "f.py").write_text(
        "nanb = lambda p: (p.d @ p.g_prev) ** 0.5\n"
        "noparen = lambda p: p.g @ p.y / p.d @ p.y\n"
        "broken = (lambda x: x.typo, [1.0])\n"
    )
    y, x = np.mgrid[:24, :32]
    Image.fromarray(np.uint8(np.dstack([40 + 5 * x, 30 + 4 * y, 50 + 90 * (x > y)]))).save(folder / "ramp.png")
    methods, course = f"dl(t=0,1),hs,{folder}/f.py:nanb,{folder}/f.py:noparen", f"raydan1(n=8),{folder}/f.py:broken"
    options = "--noise 50% --picture-ftol 1e-5 --math-labels --baseline HS --line-search swp(c2=0.1) --restart powell"
    streams = run(
        *("compare", "--methods", methods, "--labels", ",".join(LABELS), "--problems", course, "--quiet"),
        *("--pictures", folder / "ramp.png", "--out", folder / "study", *options.split()),
    )
    return folder / "study", *streams


def flat(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def pdf(paper):
    log = subprocess.run(["pdflatex", "-interaction=nonstopmode", "report"], cwd=paper[0], capture_output=True)
    assert log.returncode == 0 and b"Overfull" not in log.stdout, log.stdout
    return flat(subprocess.check_output(["pdftotext", "report.pdf", "-"], cwd=paper[0], text=True))


def test_discarded_directions_are_counted(paper):
    table = bench.read_table(paper[0]).query("status != 'error'").set_index("method")
    assert (table.loc["NaN", "nit"] - table.loc["NaN", "discarded"]).between(0, 1).all()
    assert not table.loc["HS", "discarded"].any()


def test_every_output_tells_of_them(paper):
    folder, out, err = paper
    files = ["report.html", "report.tex", "tables.txt", "tables.md", "table-results.tex"]
    again = run("profile", folder, "--out", folder / "p.png")[1]
    for text in [out, err, again, *((folder / name).read_text() for name in files)]:
        assert re.search(r"direction of NaN was discarded in (9\d|100)\\?%", flat(text))
        assert "direction of HS" not in text


@needs_latex
def test_every_warning_is_in_the_pdf_and_the_page(paper, pdf):
    warnings = [line[9:] for line in paper[2].splitlines() if line.startswith("warning: ") and "unsteady" not in line]
    for kind in ("in colour", "divides by a vector", "discarded", "and HS made identical runs", "raised an error"):
        assert any(kind in warning for warning in warnings), kind
    letters = lambda text: re.sub("[^a-z0-9]", "", text.lower())
    page = html.unescape((paper[0] / "report.html").read_text())
    for words in (words for warning in warnings for words in warning.split(LABELS[0])):
        assert letters(words) in letters(pdf) and letters(words) in letters(page), words
    assert "β<sub>k</sub><sup>DL</sup>" in page


@needs_latex
def test_the_pdf_is_fit_to_print(paper, pdf):
    assert not re.search(r"\de-\d|\b(nit|nfev|small_decrease)\b|\$", pdf)
    assert "relative decrease" in pdf and "Restoration of pictures" in pdf and "noisy and restored" in pdf
    setup = (paper[0] / "setup.tex").read_text()
    assert all(text in setup for text in ("10$^{-6}$", "10$^{-5}$", LABELS[0]))


def test_the_psnr_is_that_of_the_stored_picture(paper):
    rows = bench.read_table(paper[0]).set_index(["problem", "method"])
    run, opened = rows.loc["ramp 50%", "HS"], lambda *stage: Image.open(_gallery.path(paper[0], "ramp 50%", *stage))
    error = np.mean((np.asarray(opened("restored", "HS"), float) - opened("original")) ** 2)
    assert run.psnr == pytest.approx(10 * np.log10(255**2 / error), abs=0.1) and run.psnr > 30
    assert run.status == "small_decrease" and rows.loc["raydan-1", "psnr"].isna().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_redrawn_report_keeps_its_baseline_warnings_and_pictures(paper, tmp_path):
    folder = shutil.copytree(paper[0], tmp_path / "study")
    before = {name: (folder / name).read_bytes() for name in ("report.tex", "tables.txt", "restoration-1.png")}
    for name in before:
        (folder / name).unlink()
    bench.compare({"HS": "hs"}, "raydan1", 8, line_search="strong-wolfe", restart="powell", out=folder)
    assert {name: (folder / name).read_bytes() for name in before} == before
    assert b"total of HS" in before["tables.txt"]
    other = problems.salt_and_pepper(paper[0].parent / "ramp.png", 0.5, seed=1)
    with pytest.raises(ValueError, match="definition of 'ramp 50%' has changed"):
        bench.compare({"HS": "hs"}, other, line_search="strong-wolfe", picture_ftol=1e-5, out=folder)


def test_one_long_run_does_not_hide_the_discards_of_the_others():
    table = pd.DataFrame({"method": list("AABB"), "nit": [20, 9000, 20, 9000], "discarded": [19, 0, 1, 30]})
    assert _findings.discarded_shares(table) == {"A": "95% of the iterations of 1 run"}


def test_a_label_has_mathematics_only_if_asked():
    frame = pd.DataFrame({r"$\theta_k$ & $x$": [1]})
    assert r"$\theta_k$ \& $x$" in bench.format_table(frame, "latex", math_labels=True)
    assert r"\$\textbackslash{}theta\_k\$" in bench.format_table(frame, "latex")


@pytest.mark.parametrize("label", [r"$\input{x}$", "$x^{$", "$a % b$", "$^^5cinput$", "$a_b_c$"])
def test_mathematics_that_would_not_compile_is_refused_before_any_run(label, tmp_path):
    with pytest.raises(ValueError, match="mathematics in the label"):
        bench.compare({label: "hs"}, "wood", math_labels=True, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_tolerances_in_prose():
    assert list(map(_prose.tolerance, (1e-6, 2.5e-10, 1e-3, 0.1, 0))) == ["10⁻⁶", "2.5 × 10⁻¹⁰", "10⁻³", "0.1", "0"]
