"""A paper's set-up as the command takes it: constants, sizes, spellings, and slips in formulas."""

import warnings

import pytest

from jaxcg import line_searches, methods, restarts
from jaxcg.bench._study._cases import cases
from jaxcg.bench._study._entrants import entrant, entrants

FORMULAS = """import jax.numpy as jnp
noparen = lambda p: p.g @ p.y / p.d @ p.y
caret = lambda p: jnp.linalg.norm(p.g)^2 / jnp.linalg.norm(p.g_prev)^2
scaled = lambda p: -p.g / jnp.arange(1.0, 1 + p.g.size)


def dl(p, t=0.1):
    return (p.g @ p.y - t * p.g @ p.s) / (p.d @ p.y)


def typo(p):
    beta = p.g @ p.y
    return beta / p.dd
"""


@pytest.fixture(autouse=True)
def formulas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.py").write_text(FORMULAS)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (("DL(t=0)",), (methods.dai_liao(0),)),
        (("dai-liao(1/2)",), (methods.dai_liao(0.5),)),
        (("PRP+", "swp(c2=0.4)"), ("pr+", line_searches.strong_wolfe(c2=0.4))),
        (("Fletcher-Reeves", "wwp", "periodic(every=3)"), ("fr", "wolfe", restarts.periodic(3))),
        (("hs(restart=powell(threshold=0.5))",), ("hs", None, restarts.powell(0.5))),
    ],
)
def test_a_name_with_constants_is_the_object(given, meant):
    assert entrant(*given).setup() == entrant(*meant).setup()


def test_a_constant_is_scanned():
    field = entrants(["f.py:dl(t=0,0.1)", "f.py:dl"])
    assert [one.label for one in field] == ["dl(t=0)", "dl(t=0.1)", "dl"]
    assert field[0].setup() != field[1].setup() == field[2].setup()


def test_problems_have_sizes_of_their_own_and_the_papers_spellings():
    course = cases(["raydan1(n=10,20)", "Ext. White & Holst", "wood(n=4:12:4)"], 50)
    assert {case.label: list(case.starts) for case in course} == {
        "raydan-1": [10, 20],
        "extended-white-holst": [50],
        "wood": [4, 8, 12],
    }


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("dl(t=__import__('os').getpid())", "nothing in a name is evaluated|t must"),
        ("dl(t=1+1)", "nothing in a name is evaluated"),
        ("dl(s=1)", "no constant s; it takes t"),
        ("dl(t=1", "check its brackets"),
        ("fr(t=1)", "no constant t"),
        ("f.py:caret", r"f\.py, line 3\).*write \*\*"),
        ("f.py:typo", r"'dd' \(f\.py, line 13\)|dd.*f\.py, line 13"),
    ],
)
def test_a_mistake_is_explained(spec, message):
    with pytest.raises((ValueError, TypeError), match=message):
        entrants(spec)


def test_dividing_by_a_vector_of_the_step_is_warned_of():
    with pytest.warns(UserWarning, match=r"noparen \(f\.py, line 2\) divides by a vector"):
        entrants("f.py:noparen")
    with warnings.catch_warnings(action="error"):
        entrants(["f.py:scaled", "f.py:dl"])
