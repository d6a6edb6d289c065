"""Adding to a study, in today's form and in that of format 1's first release."""

import json
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

from jaxcg import bench, line_searches, methods, restarts
from jaxcg.bench._reporting import _report
from jaxcg.bench._study import _definitions, _entrants, _growth, _runner

pytestmark = pytest.mark.filterwarnings("ignore:the (times|new rows)")

HERE = Path(__file__).parent
DY = lambda p: p.g @ p.g / (p.d @ p.y)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(_report, "write", lambda *_: None)


@pytest.fixture
def made(monkeypatch):
    """The runs that were made."""
    runs, rows = [], _runner.Runner.rows

    def spy(*args):
        for row, steady in rows(*args):
            runs.append(row.run)
            yield row, steady

    monkeypatch.setattr(_runner.Runner, "rows", spy)
    return runs


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_old_lines_stay(before, folder):
    """Each gains the later columns, empty."""
    header, *lines = before.splitlines()
    now = (folder / "results.csv").read_bytes().splitlines()
    assert now[: len(lines) + 1] == [header + b",discarded,psnr", *(line + b",," for line in lines)]


def test_methods_problems_and_sizes_are_added_and_old_rows_stay(tmp_path, made):
    bench.compare("scipy-cg", "beale", 4, out=tmp_path)
    before = (tmp_path / "results.csv").read_bytes()
    both = ["scipy-cg", "scipy-lbfgsb"]
    bench.compare("scipy-lbfgsb", "beale", 4, out=tmp_path)
    bench.compare(both, "beale", 2, out=tmp_path)
    table = bench.compare(both, ["cubic", "beale"], [2, 4], out=tmp_path)
    assert len(made) == len(set(made)) == len(table) == 8
    assert (tmp_path / "results.csv").read_bytes().startswith(before)
    pd.testing.assert_frame_equal(bench.read_table(tmp_path), table)
    assert list(table["problem"] + table["n"].astype(str))[::2] == ["cubic2", "cubic4", "beale2", "beale4"]
    assert list(json.loads((tmp_path / "convergence.json").read_text())["traces"]) == both

    before = contents(tmp_path)
    with pytest.raises(ValueError, match="2 runs unmade, such as 'new' on 'cubic' with n = 2"):
        bench.compare({"new": "scipy-cg"}, "beale", [2, 4], out=tmp_path)
    assert len(bench.compare("scipy-cg", "beale", 2, out=tmp_path)) == 8
    assert contents(tmp_path) == before


def test_a_finished_study_grows_under_other_versions_with_a_warning(tmp_path):
    bench.compare("scipy-cg", "beale", out=tmp_path)
    stored = json.loads((tmp_path / "settings.json").read_text())
    stored["environment"]["jax"] = "0.1"
    (tmp_path / "settings.json").write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match=r'may not compare fairly with the old: jax was "0\.1"'):
        bench.compare("scipy-lbfgsb", "beale", out=tmp_path)
    stored = json.loads((tmp_path / "settings.json").read_text())
    assert stored["environment"]["jax"] == "0.1" and stored["stages"][0]["after_rows"] == 1


def test_a_formula_is_what_it_computes(tmp_path):
    def setup(name, text):
        (tmp_path / name).write_text(text)
        return _entrants.entrant(f"{tmp_path / name}:rule").setup()

    first = setup("a.py", "rule = lambda p: p.g @ p.y / (p.d @ p.y)")
    assert first == setup("b.py", '# HS\ndef rule(q):\n    """1952"""\n    return q.g @ q.y / (q.d @ q.y)\nother = 1')
    assert first != setup("a.py", "rule = lambda p: p.g @ p.g / (p.d @ p.y)")


def test_the_stored_set_up_has_public_names_only():
    """Users' studies hold these very words, so a change here refuses them."""
    search, restart = line_searches.accelerated("wolfe"), ("powell", restarts.periodic(3))
    assert _entrants.entrant(methods.dai_liao(0.5), search, restart).setup() == {
        "method": {"name": "dai-liao", "t": 0.5},
        "line_search": {"name": "accelerated", "search": {"name": "wolfe", "c1": 1e-4, "c2": 0.9}},
        "restart": {"name": "any", "rules": [{"name": "powell", "threshold": 0.2}, {"name": "periodic", "every": 3}]},
    }


def test_every_name_has_a_set_up_of_its_own():
    setups = {json.dumps(_entrants.entrant(name).setup()) for name in methods.names()}
    assert len(setups) == len(set(map(methods._resolve, methods.names())))


@pytest.mark.parametrize(
    ("text", "search"),
    [
        ("Wolfe(c1=0.0001, c2=0.9, strong=False, first_step='length')", line_searches.wolfe(first_step="length")),
        ("Cubic(wolfe=(0.001, 0.9))", line_searches.cubic(wolfe=True)),
        ("Cubic(wolfe=None)", "cubic"),
        ("Quadratic(max_fits=1, tolerance=0.01, first_length=0.1)", line_searches.quadratic(2)),
        ("HagerZhang(c1=0.1, c2=0.8, epsilon=1e-06)", line_searches.hager_zhang(c2=0.8)),
        ("Armijo(c1=0.0001, shrink=0.5, as_printed=True)", line_searches.armijo(as_printed=True)),
        ("Predicted(c1=0.0001, c2=0.4, tolerance=0.03)", "predicted"),
        ("Exact()", "exact"),
    ],
)
def test_the_searches_of_format_1_are_recognised(text, search):
    early = _definitions.EarlyMethod.of(f"hs, line_search {text}, restart AnyOf(rules=())")
    assert early.setup() == _entrants.entrant("hs", search, "none").setup()


def test_a_study_in_format_1_grows(tmp_path, made):
    folder = shutil.copytree(HERE / "test_bench_format1", tmp_path / "old")
    before = (folder / "results.csv").read_bytes()
    table = bench.compare("scipy-cg", ["beale", "rosenbrock"], maxiter=30, out=folder)
    assert list(table["method"]) == ["hs", "-β", "scipy-cg"] * 2 and len(made) == 2
    assert_old_lines_stay(before, folder)
    with pytest.raises(ValueError, match="the definition of 'hs' has changed"):
        bench.compare("hs", "beale", line_search="cubic", maxiter=30, out=folder)


@pytest.mark.parametrize("release", ["first", "second"])
def test_a_released_study_opens_whole_and_grows_with_its_discards_unknown(release, tmp_path, monkeypatch):
    """Never regenerate these fixtures: they are as the two releases wrote them."""
    monkeypatch.undo()  # The report is written too.
    folder = shutil.copytree(HERE / f"test_bench_{release}_release", tmp_path / "old")
    before, old = (folder / "results.csv").read_bytes(), bench.read_table(folder)
    stored = pd.read_csv(folder / "results.csv", float_precision="round_trip")
    columns = ["problem", "start", "method", "status", "success", "nit", "nfev", "fun", "time"]
    pd.testing.assert_frame_equal(old[columns], stored[columns], check_dtype=False, check_exact=True)
    (tmp_path / "mine.py").write_text("rule = lambda p: p.g @ p.y / (p.d @ p.y)\n")
    field, options = ["fr", f"{tmp_path}/mine.py:rule", "scipy-cg"], {"maxiter": 25, "repeats": 1, "out": folder}
    if jax.__version__ != "0.10.2":  # Another JAX has to replay the formula, and may round otherwise.
        del field[1]
    table = bench.compare([*field, "dy"], ["beale", "rosenbrock"], **options)
    is_new = table["method"] == "dy"
    pd.testing.assert_frame_equal(table[~is_new].reset_index(drop=True), old)
    assert is_new.sum() == 4 and list(table["discarded"].notna()) == list(is_new)
    pd.testing.assert_frame_equal(bench.read_table(folder), table)
    assert_old_lines_stay(before, folder)
    assert "Solved of 2" in (folder / "tables.txt").read_text()


def test_a_study_remembers_its_baseline(tmp_path):
    baseline = lambda: _growth.baseline(json.loads((tmp_path / "settings.json").read_text()))
    field = {label: "scipy-cg" for label in "CBA"}
    bench.compare({"A": "scipy-cg"}, "beale", out=tmp_path)
    bench.compare(dict(list(field.items())[1:]), "beale", out=tmp_path)
    assert baseline() == "A"
    bench.compare({"A": "scipy-cg"}, "beale", out=tmp_path, baseline="b")
    bench.compare(field, "beale", out=tmp_path)
    assert baseline() == "B"


def test_the_users_own_code_in_format_1_is_recognised(tmp_path, monkeypatch):
    """Never regenerate this fixture: its digests are of a solver that no longer exists."""
    folder = shutil.copytree(HERE / "test_bench_format1_own", tmp_path / "old")
    monkeypatch.chdir(tmp_path)
    source, course = (folder / "mine.txt").read_text(), ["mine.py:bowl", "beale"]
    tuned = {"line_search": line_searches.strong_wolfe(c2=0.4), "restart": ("powell", restarts.periodic(3))}
    field = {"rule": "mine.py:rule", "closure": DY, "tuned": {"method": "fr", **tuned}, "new": "scipy-cg"}
    Path("mine.py").write_text(source.replace("p.g @ p.y", "p.g @ p.g"))
    # Another JAX digests programs otherwise, so it cannot vouch for anything else in the edited file either.
    changed = "'rule'" if jax.__version__ == "0.10.2" else "'rule'(, 'bowl')?"
    with pytest.raises(ValueError, match=f"the definition of {changed} has changed"):
        bench.compare("mine.py:rule", course, maxiter=30, out=folder)
    Path("mine.py").write_text(source)
    with pytest.warns(UserWarning, match="'closure' is taken to be unchanged"):
        table = bench.compare(field, course, maxiter=30, out=folder)
    assert list(table["method"]) == ["rule", "closure", "object", "tuned", "new"] * 2
    if jax.__version__ != "0.10.2":
        return
    # From now on the study knows each formula by what it computes.
    Path("mine.py").write_text(f"# A new comment.\n{source}")
    pd.testing.assert_frame_equal(bench.compare(field, course, maxiter=30, out=folder), table)


def test_a_replay_tells_a_formula_where_another_jax_digests_it_otherwise(tmp_path):
    bench.compare({"mine": DY}, "rosenbrock", out=tmp_path)
    stored = json.loads((tmp_path / "settings.json").read_text())
    stored["environment"]["jax"], stored["setup"]["mine"]["method"]["program"] = "0.1", "0"
    (tmp_path / "settings.json").write_text(json.dumps(stored))
    assert len(bench.compare({"mine": DY}, "rosenbrock", out=tmp_path)) == 1
