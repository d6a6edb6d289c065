"""Files from LaTeX, MATLAB, SciPy, Julia and perprof-py. A failed run is never read as a success."""

import warnings
from pathlib import Path

import pytest

from jaxcg import bench
from jaxcg.bench._reporting import _profiles, _sections

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLES = Path(__file__).parent / "tables"


def runs(table):
    """Each run with its costs, or F."""
    keys = [column for column in ("problem", "n", "method") if column in table]
    costs = [column for column in ("nit", "nfev", "njev", "time") if column in table]
    spell = lambda run: "/".join(f"{run[cost]:g}" for cost in costs) if run["success"] else "F"
    return "; ".join(" ".join([*(str(run[key]) for key in keys), spell(run)]) for _, run in table.iterrows())


def with_warnings(read, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as raised:
        return read(*arguments, **options), "\n".join(str(warning.message) for warning in raised)


FILES = {
    "exitflag.csv": ({}, "alpha FR 31/73; alpha New 20/25; beta FR F; beta New 45/52", None),
    "limit-as-failure.csv": (
        {},
        "alpha 100 FR 31/73; alpha 100 New 20/25; beta 100 FR F; beta 100 New 45/52; gamma 100 FR F; gamma 100 New F",
        "2000 recurs as the largest NOI",
    ),
    "zero-as-failure.csv": (
        {},
        "alpha 100 FR 31/73; alpha 100 New 20/25; beta 100 FR F; beta 100 New 45/52",
        "FR has NOI 0 where New needs 45",
    ),
    "total-row-long.csv": (
        {},
        "Rosenbrock 1000 FR 31/73/0.125; Rosenbrock 1000 New 25/61/0.094; Wood 5000 FR 1250/2730/1.512; "
        "Wood 5000 New 45/97/0.25; Powell 100 FR 88/190/0.75; Powell 100 New 60/131/0.5",
        "skipped line 8 ('Total')",
    ),
    "nan-time.csv": (
        {},
        "alpha 100 FR 31/73/nan; alpha 100 New 25/61/0.09; beta 100 FR 10/20/0.01; beta 100 New 11/22/0.02",
        "a time is missing for FR on alpha",
    ),
    "latex-tabular.tex": ({}, "Wood 100 FR 31/73; Wood 100 New 25/60; Powell 100 FR F; Powell 100 New 40/95", None),
    "matlab-fprintf.txt": (
        {"labels": "A,B", "cells": "Itr/Tcpu/||g||"},
        "alpha 1000 A 41/0.12; alpha 1000 B 30/0.09; alpha 50000 A F; alpha 50000 B 55/1.4; beta 1000 A 12/0.02; "
        "beta 1000 B 15/0.03",
        None,
    ),
    "perf-matrix.csv": (
        {"labels": ["A", "NF", "C"], "cells": "NOI"},
        "1 A 12; 1 NF 10; 1 C F; 2 A 30; 2 NF F; 2 C 28; 3 A 7; 3 NF 7; 3 C 9",
        None,
    ),
    "perprof-a.table perprof-b.table": (
        {},
        "alpha Alpha 0.5; beta Alpha F; gamma Alpha 1.5; alpha Beta 0.5; beta Beta 2; gamma Beta 1.5",
        None,
    ),
    "solverbenchmark.csv": (
        {},
        "alpha 100 cg 31/73/60/0.02; beta 100 cg F; alpha 100 lbfgs 20/25/25/0.01; beta 100 lbfgs 45/52/52/0.03",
        None,
    ),
    "psnr.csv": (
        {},
        "boat 30% FR 21/3.5; boat 30% New 15/2.5; boat 50% FR 28/5.5; boat 50% New 19/4; hill 30% FR 20/3; "
        "hill 30% New 14/2",
        None,
    ),
}


@pytest.mark.parametrize("names", FILES)
def test_a_researchers_file(names):
    options, expected, warning = FILES[names]
    table, said = with_warnings(bench.read_table, [TABLES / name for name in names.split()], **options)
    assert runs(table) == expected
    assert warning in said if warning else not said


def test_wins_claim_equal_minima_only_where_there_are_final_values():
    (without,) = _sections.wins(bench.read_table(TABLES / "wins-without-f.csv"), ["nit"])
    assert "minimum" not in without.written("latex") and "no final values" in without.note
    (apart,) = _sections.wins(bench.read_table(TABLES / "wins-skipped-f.csv"), ["nit"])
    assert list(apart.frame.loc["iterations", "FR", "New"][["A better", "other minimum"]]) == [0, 1]


def test_a_missing_time_is_no_failure_in_any_table():
    table = bench.read_table(TABLES / "nan-time.csv")
    with pytest.warns(UserWarning, match="lacks the time of 'FR', so 1 of 2 problems are left out"):
        assert list(_profiles.summary(table, "time")["solved of 2"]) == [2, 2]
    wins = bench.wins_table(table, "time").iloc[0]
    assert (wins["only B solves"], wins["not measured"], wins.sum()) == (0, 1, 2)
    assert "F" not in _sections.by_metric(table)[-1].frame.to_numpy()


FOUR = "Wood 100 FR 31/73; Wood 100 New 25/60; Wood 500 FR F; Wood 500 New 40/1095"
HEAD = r"Problem & $n$ & \multicolumn{2}{c}{FR} & \multicolumn{2}{c}{New} \\ & & NI & NF & NI & NF \\" + "\n"
BODY = "Wood & 100 & 31 & 73 & 25 & 60 \\\\\n & 500 & F & F & 40 & 1095 \\\\\n"
tabular = lambda rows: "\\begin{tabular}{ll*{4}{r}}\n" + rows + "\\end{tabular}\n"
SAME = {
    "booktabs and multirow": r"""\begin{table}[t] \centering \resizebox{\textwidth}{!}{%
        \begin{tabular}[c]{@{}lrrrrr@{}} \toprule[1pt]
        \multirow{2}{*}{\textbf{Problem}} & \multirow{2}*{Dim.} & \multicolumn{2}{c}{FR~\cite{fr}}
          & \multicolumn{2}{c}{\textsc{New}}\\ \cmidrule(lr){3-4} \cmidrule(l){5-6}
        & & $N_{\rm iter}$ & $N_f$ & \#Iter & \#$f$ \\[2pt] \midrule
        % Old & 1 & 1 & 1 & 1 & 1 \\
        \rowcolor{gray!10} \multirow[t]{2}{2cm}{Wood} & $10^2$ & \phantom{0}31 & 73 & {\bf 25} & $\mathbf{60}$ \\
        & 500 & \multicolumn{2}{c}{---} & \textcolor{red}{40} & 1\,095 \\ \bottomrule
        \end{tabular}} \caption{Results, 100\% new.} \end{table}""",
    "a span typed in its last row": tabular(
        HEAD + BODY.replace("Wood", "").replace(" & 500", r"\multirow{-2}{*}{Wood} & 500")
    ),
    "a name halfway down": tabular(HEAD + r"\hline" + BODY.replace("Wood", "").replace(" & 500", "Wood & 500")),
    "a whole paper": "\\documentclass{article}\n"
    "\\newcommand{\\best}[1]{\\textbf{#1}}\\def\\ours{New}\n\\begin{document}\n"
    + tabular(r"No. & Function & Source \\ 1 & Wood & MGH \\")
    + "Some text, with $a & b$.\n"
    + tabular(HEAD.replace("New", r"\ours") + BODY.replace("25", r"\best{25}").replace("F & F", r"\sout{9} & \sout{9}"))
    + tabular(r"Constant & Value \\ $c_1$ & 0.1 \\")
    + "\\end{document}",
    "a long table": r"\begin{longtable}{llrrrr}\caption{All}\\"
    + HEAD
    + r"\endfirsthead \multicolumn{6}{c}{more}\\"
    + HEAD
    + r"\endhead \multicolumn{6}{r}{over}\\ \endfoot \hline \endlastfoot"
    + "\n"
    + BODY
    + r"\end{longtable}",
    "the order in a caption below": "\\begin{table}\n"
    + tabular(r"Problem & n & FR & New \\ Wood & 100 & 31/73 & \textbf{25}/60 \\ & 500 & $>1000$ & 40/1095")
    + r"\caption{NI/NF of both}\end{table}",
    "rows alone": HEAD + BODY,
    "rows with MATLAB's one backslash": (HEAD.replace(r"\\ &", "\\\\\n &") + BODY).replace("\\\\\n", "\\\n"),
    "two halves side by side": "Problem,n,FR,New,Problem,n,FR,New\n,,NI/NF,NI/NF,,,NI/NF,NI/NF\n"
    "Wood,100,31/73,25/60,Wood,500,F,40/1095",
    "MATLAB's display": "Problem    n    Method    iterations    funcCount    exitflag\n____   ___\n"
    "{'Wood'}    100    {'FR' }    31    73    1\n{'Wood'}    100    {'New'}    25    60    2\n"
    "{'Wood'}    500    {'FR' }    3    7    -3\n{'Wood'}    500    {'New'}    40    1095    1\n",
    "a blank corner": ",,FR,,New,\n,,NI,NF,NI,NF\nWood,100,31,73,25,60\nWood,500,F,F,40,1095",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_form_gives_the_same_runs(read, content):
    assert runs(read(content)) == FOUR


def test_latex_gives_names_and_numbers_as_they_print(read):
    table = read(
        tabular(r"Function & $\beta_k^{N}$ & PRP$^+$ \\ & CPU & CPU \\ Mor\'e \& a\_b & $1.5\times10^{-2}$ & 2")
    )
    assert runs(table) == "Moré & a_b βₖᴺ 0.015; Moré & a_b PRP⁺ 2"


def test_a_table_of_a_paper_is_chosen_by_its_label(read):
    floats = [
        rf"\begin{{table}}\caption{{{k}}}\label{{{k}}}" + tabular(HEAD + BODY.replace("31", k)) + r"\end{table}"
        for k in "78"
    ]
    with pytest.raises(ValueError, match="both give 'FR'"):
        read("\n".join(floats))
    assert [read("\n".join(floats), sheet=sheet)["nit"][0] for sheet in "82"] == [8, 8]


def test_an_unknown_command_may_mark_a_failure(read):
    content = tabular(HEAD + BODY.replace("F & F", r"\bad{9} & \bad{9}"))
    with pytest.warns(UserWarning, match=r"unknown commands \\bad .*--failure"):
        read(content)
    assert runs(read(content, failure=r"\bad")) == FOUR


def test_a_cells_text_stays_text(read, tmp_path):
    (tmp_path / "other.tex").write_text("elsewhere")
    names = r"\input{other} \textbackslash{}write18\{x\} <b>"
    table = read(tabular(HEAD + BODY.replace("Wood", names)))
    assert table["problem"][0] == r"other \write18{x} <b>"
    assert r"\textbackslash{}write18\{x\} \textless{}b" in bench.format_table(bench.counts_table(table), "latex")


MATRIX = "1 A 12; 1 B F; 2 A 1500; 2 B 28"


@pytest.mark.parametrize(
    "content",
    [
        "   1.2000000e+01             NaN\n   1.5000000e+03   2.8000000e+01\n",
        "12\tInf\t\n1500\t28\t\n",
        "% counts\nT = [12 NaN; 1500, 28];",
        "T = [\n12 NaN;\n1500 28;\n];\n",
        "T =\n\n   1.0e+03 *\n\n    0.0120       NaN\n    1.5000    0.0280\n",
        "12;\n1500;28",
        "first,second\n12,\n1500,28",
    ],
)
def test_a_matrix(read, content):
    assert runs(read(content, labels="A,B", cells="NOF")) == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        "Wood 100 31 73 25 60\nWood 500 NaN NaN 40 1095\n",
        "1 & Wood & 100 & 31 & 73 & 25 & 60 \\\\ \\hline\n2 & Wood & 500 & - & - & 40 & 1095 \\\\ \\hline\n",
        "Wood(100)\t31/73\t25/60\nWood(500)\tF/F\t40/1095\n",
        "Wood/100 & 31/73 & 25/60\nWood/500 & NaN/NaN & 40/1095\n",
    ],
)
def test_printed_rows(read, content):
    assert runs(read(content, labels="FR,New", cells="NI/NF")) == FOUR


def test_a_file_for_each_method_or_measure(tmp_path):
    files = {
        "a.table": "---\nalgname: 'My CG'\nsuccess:\n  - ok\n  - fine\nfree_format: True\ncol_name: 2\ncol_exit: 1\n"
        "maxtime: 60\n---\nok p 1.5\nfine q 75\nbad r 2\n",
        "plain.txt": "p c 2\nq c 3\nr d 4\n",
        "lbfgs.csv": "id,name,status,elapsed_time,extrainfo\n1,p,:first_order,1,\n2,q,:max_time,9,\n3,r,:stalled,2,\n",
        "nit.csv": "problem,A NOI\np,5\nq,F",
        "nf.csv": "problem,A NOF\nP,9\nq,7",
        "fr.txt": "5\nNaN\n",
        "hs.txt": "4\n8\n",
    }
    paths = [tmp_path / name for name in files]
    for path in paths:
        path.write_text(files[path.name])
    assert runs(bench.read_table(*paths[:3])) == (
        "p My CG 1.5; q My CG F; r My CG F; p plain 2; q plain 3; r plain F; p lbfgs 1; q lbfgs F; r lbfgs F"
    )
    assert list(bench.read_table(paths[:3], labels="x,y,z")["method"][::3]) == ["x", "y", "z"]
    assert runs(bench.read_table(paths[3:5])) == "p A 5/9; q A F"
    assert runs(bench.read_table(paths[5:], cells="NOI")) == "1 fr 5; 2 fr F; 1 hs 4; 2 hs 8"
    with pytest.raises(ValueError, match="both give 'plain' on 'p'"):
        bench.read_table(paths[1], paths[1])


@pytest.mark.parametrize(
    ("heading", "success", "failure"),
    [
        ("exitflag", "3", "0"),
        ("warnflag", "0", "2"),
        ("failed", "0", "1"),
        (
            "message",
            "Optimization terminated successfully.",
            "Desired error not necessarily achieved due to precision loss.",
        ),
        ("message", "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL", "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"),
        ("message", "Local minimum found. The maximum constraint violation is 0.", "Solver stopped prematurely."),
        ("task", "b'CONVERGENCE: REL_REDUCTION_OF_F_<=_FACTR*EPSMCH'", "ABNORMAL: "),
        ("retcode", "ReturnCode.Success", "MaxIters"),
        ("retcode", "Success", "ConvergenceFailure"),
        ("termination_status", "LOCALLY_SOLVED", "ALMOST_LOCALLY_SOLVED"),
        ("status", "small_residual", "not_desc"),
        ("status", "small_decrease", "unconfirmed"),
        ("Convergence", "Converged. Gradient norm is below tolerance.", "Not converged"),
        ("Remark", "", "diverged"),
        ("status,success", "0,True", "1,False"),
        (
            "status,message",
            "0,Optimization terminated successfully.",
            "1,Maximum number of iterations has been exceeded.",
        ),
        ("success,status", "true,ok", "true,max_iter"),
        ("fval", "0.5", "NaN"),
        ("||g||", "1e-7", "Inf"),
        ("CPU", "NaN", "F"),
    ],
)
def test_outcomes(read, heading, success, failure):
    assert list(read(f"problem,method,nit,{heading}\np,A,5,{success}\np,B,9,{failure}")["success"]) == [True, False]


TWO = "problem,A NOI,B NOI\n"
DOUBTS = {
    "a code": ("problem,method,nit,flag\np,A,5,0\np,B,9,1", None, {"success": 0}, "10"),
    "a word": ("problem,method,nit,status\np,A,5,first_order\np,B,9,acceptable", "10", {"success": "acceptable"}, "11"),
    "a limit": (TWO + "p,1001,5\nq,1001,7", "0101", {"failure": "none"}, "1111"),
    "a limit that is hit once": (TWO + "p,1000,5\nq,9,7", "1111", {"failure": "NOI=1000"}, "0111"),
    "a low limit": (TWO + "p,200,5\nq,200,7", "1111", {"failure": 200}, "0101"),
    "a star": (TWO + "p,731*,5", "01", {"failure": "none"}, "11"),
    "a mark": (TWO + "p,div,5", None, {"failure": "div"}, "01"),
    "a negative count": (TWO + "p,-1,5", None, {"failure": -1}, "01"),
    "a gradient": ("problem,method,NI,|g|\np,A,5,1e-7\np,B,9,0.02", "11", {"failure": "g>1e-6"}, "10"),
}


@pytest.mark.parametrize(("content", "guess", "option", "settled"), DOUBTS.values(), ids=DOUBTS)
def test_a_doubt_names_the_option_that_settles_it(read, content, guess, option, settled):
    outcomes, flag = lambda table: "".join(str(int(one)) for one in table["success"]), f"--{next(iter(option))}"
    if guess is None:
        with pytest.raises(ValueError, match=flag):
            read(content)
    else:
        table, said = with_warnings(read, content)
        assert outcomes(table) == guess and flag in said
    table, said = with_warnings(read, content, **option)
    assert (outcomes(table), said) == (settled, "")


@pytest.mark.parametrize(
    "content",
    [
        TWO + "p,0,0\nq,4,5",
        "problem,method,NI,gnorm\np,A,1000,1e-7\np,B,9,9e-7\nq,A,1000,2e-7\nq,B,8,3e-7",
        "problem,method,NI,success\np,A,1000,1\np,B,0,1\nq,A,1000,1\nq,B,8,1",
    ],
)
def test_evidence_of_success_leaves_no_doubt(read, content):
    table, said = with_warnings(read, content)
    assert table["success"].all() and not said


def test_a_skipped_column_that_tells_of_failures_is_pointed_out(read):
    with pytest.warns(UserWarning, match="skipped column 'verdict' has 'stalled' on line 3"):
        read("problem,method,NI,verdict\np,A,5,good\np,B,9,stalled")


REFUSALS = {
    "--labels A,B .*--cells": ("12,10\n30,28", {}),
    "has 3 cells, which are not": ("12,10,5\n30,28,6", {"labels": "A,B", "cells": "NOF"}),
    "line 2 has fewer cells": ("p 12 10\nq 30", {"labels": "A,B", "cells": "NOF"}),
    "no column for problem": ("n,method,NOI\n10,A,5\n10,B,6", {}),
    "wrapped its columns": ("Columns 1 through 2\n1 2\n", {"labels": "A,B", "cells": "NOF"}),
    "3 labels for its 2 methods": (TWO + "p,1,2", {"labels": "A,B,C"}),
    "line 3 has a { that is never closed": (tabular(HEAD + BODY.replace("25", r"\textbf{25"))[:-14], {}),
    "over 100,000 lines": (tabular(HEAD + BODY * 50_001), {}),
    "over 100,000 rows": (tabular(HEAD + r"a\\" * 100_001), {}),
    "too deeply nested": (tabular(HEAD + "{" * 5000), {}),
    "expand to too much": ("\\def\\a{\\a\\a}\n" + tabular(HEAD + r"\a"), {}),
    "spans '99999999999'": (tabular(HEAD + r"\multicolumn{99999999999}{c}{x}"), {}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_the_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSALS[message][0], **REFUSALS[message][1])
