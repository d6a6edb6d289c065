"""Running methods, opponents and the diagnosis."""

import itertools
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxcg
from jaxcg import bench, problems
from jaxcg.bench._papers import _year2020
from jaxcg.bench._study import _batching, _cases, _diagnose, _entrants, _opponents, _programs, _timing
from jaxcg.bench._study._stopping import Outcome, Stopping

pytestmark = pytest.mark.filterwarnings("ignore:the times")

HS = lambda p: p.g @ p.y / (p.d @ p.y)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A study whose methods and problems fit one program, with the solver programs that were compiled for it."""
    folder, built, solver = tmp_path_factory.mktemp("shared"), [], _programs.Programs._solver
    three_term = lambda p: -p.g + (p.g @ p.y * p.d - p.g @ p.d * p.y) / (p.d @ p.y)
    field = {
        "beta": {"method": HS, "line_search": "cubic", "restart": "periodic"},
        "direction": three_term,
        "named": "zhang-hs",
    }
    course = {
        "rosenbrock": "rosenbrock",
        "broken": (lambda x: x.typo, [1.0, 2.0]),
        "own": (lambda x: x**4 @ x**2, [1, 2]),
    }
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(False):
        patch.setattr(_programs.Programs, "_solver", lambda *args, **kw: built.append(1) or solver(*args, **kw))
        table = bench.compare(field, course, gtol=1e-9, norm=2, out=folder, jobs=2)
        assert jnp.ones(1).dtype == jnp.float32
    return table.set_index(["problem", "method"]), folder, built


def test_a_formula_runs_in_float64_as_minimize_would(shared):
    mine, problem = shared[0].loc["rosenbrock", "beta"], problems.get("rosenbrock")
    options = {"gtol": 1e-9, "norm": 2, "line_search": "cubic", "restart": "periodic"}
    direct = jaxcg.minimize(problem.fun, problem.x0, method="hs", **options)
    assert (mine.status, mine.nit, mine.nfev, mine.njev) == ("converged", direct.nit, direct.nfev, direct.njev)
    assert mine.grad_norm <= 1e-9 and mine.time > 0


def test_a_function_that_returns_a_vector_is_a_direction(shared):
    mine, named = (shared[0].loc["rosenbrock", label] for label in ("direction", "named"))
    assert (mine.success, mine.nit, mine.nfev) == (True, named.nit, named.nfev)


def test_a_problem_that_raises_is_recorded_and_the_others_go_on(shared):
    table = shared[0]
    assert list(table["status"]) == ["converged"] * 3 + ["error"] * 3 + ["converged"] * 3
    assert "typo" in table.loc["broken", "beta"].message


def test_one_program_serves_every_run_and_the_convergence_plot(shared):
    table, folder, built = shared
    assert len(built) == 1 == (table["compile_time"] > 0).sum()
    trace, run = json.loads((folder / "convergence.json").read_text())["traces"]["beta"], table.iloc[0]
    assert trace[0] == [1, 232.9] and trace[-1] == [run.nfev, pytest.approx(run.grad_norm, rel=1e-3)]
    assert len(trace) > 9 and (folder / "convergence.pdf").exists()


def test_an_error_in_a_shared_program_is_charged_to_its_cause():
    # This formula can be traced at the size that is probed, but not at the problem's.
    table = bench.compare({"sized": lambda p: p.g @ jnp.ones(8), "sound": "hs"}, "beale")
    assert list(table["status"]) == ["error", "converged"]


def test_bounds_are_kept_and_judged_on_the_projected_gradient():
    own = (
        lambda x: ((x["a"] - 3) ** 2).sum(),
        {"a": np.array([9.0, 0.0])},
        jaxcg.Bounds(upper={"a": np.array([1, 5])}),
    )
    table = bench.compare(["hs", "scipy-lbfgsb"], ["bounded-rosenbrock", own])
    assert table["success"].all()
    np.testing.assert_allclose(table["fun"], [0.25, 0.25, 4, 4])
    box = np.zeros(1), np.ones(1)
    assert [Stopping(0, 2, 1, None).measure([-3.0], np.array([x]), box) for x in (0.5, 1, 1.1)] == [0.5, 0, np.inf]


def test_a_time_is_repeated_until_it_is_steady(monkeypatch):
    now, order = [0.0], []
    monkeypatch.setattr(
        _timing, "time", types.SimpleNamespace(perf_counter=lambda: now[0], process_time=lambda: now[0])
    )

    def clock(name, seconds):
        def solve():
            order.append(name)
            now[0] += next(seconds)

        return _timing.Clock(solve)

    clocks = [clock("a", itertools.repeat(0.01)), clock("b", itertools.chain([0.01], itertools.repeat(0.02)))]
    for one in clocks:
        one.run()
    _timing.settle(clocks)
    assert "".join(order) == "ab" * 5 + "b" * 10 and [one.steady for one in clocks] == [True, False]


def test_a_batch_compiles_once_and_keeps_the_published_counts():
    # Al-Assady, Aziz and Metras (2002), table 2.
    method = {"method": "hs", "line_search": "cubic", "restart": "periodic"}
    table = bench.compare([method], ["rosenbrock", "beale"], [2, 6], gtol=1e-5, norm=2, batch=True)
    assert table[table["n"] == 2][["nit", "nfev"]].to_numpy().tolist() == [[31, 73], [10, 26]]
    assert list(table["padded_n"]) == [6] * 4 and table["success"].all()
    assert list(table["compile_time"] > 0) == [True, False, False, False]


def test_padding_is_bounded_and_never_changes_the_method():
    lengths = lambda name, sizes: [_batching.padded_length(jaxcg.methods._resolve(name), sizes, n) for n in sizes]
    assert lengths("hs", [4, 20, 100, 1000]) == [20, 20, 1000, 1000]
    assert lengths("auto", [4, 6, 20, 30]) == [6, 6, 30, 30]


def test_scipy_counts_are_scipys_own():
    problem = problems.get("wood")
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    table = bench.compare(["scipy-cg", "scipy-lbfgsb"], problem, gtol=1e-7)
    for row, method, options in zip(table.itertuples(), ["CG", "L-BFGS-B"], [{}, {"ftol": 0}], strict=True):
        direct = scipy.optimize.minimize(
            evaluate, problem.x0, jac=True, method=method, options={"gtol": 1e-7, **options}
        )
        assert (row.success, row.nit, row.nfev) == (True, direct.nit, direct.nfev)


def test_optax_counts_every_evaluation():
    problem, calls = problems.get("rosenbrock"), []

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return problem.fun(x)

    outcome = jax.jit(_opponents.OptaxLBFGS(fun, Stopping(1e-6, 2, 100, None)).solve)(problem.x0)
    np.testing.assert_allclose(outcome.x, 1, atol=1e-5)
    jax.effects_barrier()
    assert outcome.status == jaxcg.Status.CONVERGED and outcome.nit + 1 < outcome.nfev == len(calls)


@pytest.mark.parametrize(
    ("problem", "options", "status"),
    [
        ("wood", {"maxiter": 3}, "iteration_limit"),
        ("wood", {"maxfev": 5}, "evaluation_limit"),
        ((lambda x: jnp.log(x["a"]), {"a": -1.0}), {}, "nonfinite_start"),
    ],
)
def test_opponents_fail_by_the_same_rules(problem, options, status):
    table = bench.compare(["scipy-cg", "scipy-lbfgsb"], problem, **options)
    assert list(table["status"]) == [status] * 2 and not table["success"].any()


def test_success_is_measured_not_taken_on_trust(monkeypatch):
    monkeypatch.setattr(_opponents, "run_scipy", lambda name, evaluate, x0, *_: (Outcome(x0, 1, 1, 1, 0), []))
    (row,) = bench.compare("scipy-cg", "rosenbrock").itertuples()
    assert (row.status, row.success, row.grad_norm) == ("unconfirmed", False, pytest.approx(215.6))


def test_perturbed_starts():
    x0 = np.array([0.0, 1000.0] * 50)
    first, second = (_cases.perturbed(x0, start, 0.01, 0) - x0 for start in (1, 2))
    assert 0.009 < abs(first[::2]).max() <= 0.01 and 9 < abs(first[1::2]).max() <= 10
    assert (first != second).all() and (_cases.perturbed(x0, 0, 0.01, 0) == x0).all()


def test_labels():
    specs = ["HS", HS, lambda p: 0.0, jaxcg.methods.sccg(), "Optax_LBFGS"]
    labels = [one.label for one in _entrants.entrants(specs)]
    assert labels[:3] == ["hs", "formula #2", "formula #3"] and labels[4] == "optax-lbfgs"
    assert len(_cases.cases(["wood", "Papers"])) == 16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": "scipy-gc"}, "did you mean 'scipy-cg'"),
        ({"methods": ["hs", "HS"]}, "'hs' twice"),
        ({"methods": []}, "methods is empty"),
        ({"methods": {"a\nb": "hs"}}, "one line"),
        ({"methods": jaxcg.methods.kn2}, "constructor"),
        ({"methods": [{"method": "scipy-cg", "restart": "none"}]}, "its own line search"),
        ({"methods": {"mine": lambda p: p.typo}}, "cannot be traced.*typo"),
        ({"methods": lambda p: max(0, p.gy / p.dy)}, "cannot be traced.*jnp.where"),
        ({"methods": lambda p: p.g[:2]}, "cannot be traced.*shape of p.g"),
        ({"restart": jaxcg.restarts.from_test(lambda p: p.g)}, "cannot be traced.*one boolean"),
        ({"methods": "scipy-cg", "problems": "bounded"}, "'scipy-cg' cannot be run on 'bounded-rosenbrock'"),
        ({"methods": "sloboda", "problems": "bounded-wood"}, "'sloboda' cannot honour bounds"),
        ({"problems": (sum, [1.0], jaxcg.Bounds(2, 1))}, "leave no point"),
        ({"problems": (sum, [1.0], jaxcg.Bounds([1, 2, 3]))}, "do not fit its start"),
        ({"baseline": "fr"}, "baseline 'fr' is not among"),
        ({"jobs": 0}, "jobs"),
        ({"problems": [3]}, "a problem is"),
        ({"n": 2.5}, "n must"),
        ({"line_search": "wolf"}, "line_search"),
        ({"norm": 1}, "norm"),
        ({"gtol": -1}, "gtol"),
    ],
)
def test_a_wrong_call_leaves_no_folder(tmp_path, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bench.compare(**{"methods": "hs", "problems": "wood"} | changes, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_convergence_plot_runs_from_the_start_to_the_tolerance():
    lines = bench.plot_convergence(["hs", "scipy-cg"], "rosenbrock").axes[0].lines[:2]
    for spent, norms in (line.get_data() for line in lines):
        assert (spent[0], norms[0]) == (1, pytest.approx(215.6))
        assert norms[-1] <= 1e-6 < norms[-2] and spent[-1] > len(spent)


def test_diagnose_finds_the_failings_of_kn2():
    passed = bench.diagnose("kn2")["passed"]
    assert not passed[["termination", "conjugacy", "descent, exact steps", "scale, exact steps"]].any()


def switched(beta):
    return lambda p: jnp.where(p.g @ p.g_prev >= 0, beta(p), 0)


def test_diagnose_leaves_no_verdict_to_rounding_noise():
    def verdicts(beta):
        checks = _diagnose._on_quadratics(jaxcg.methods.from_beta(switched(beta)), {"restart": "none", "history": "x"})
        return [checks[name][0] for name in ("termination", "descent", "scale")]

    # RMIL does not terminate on either side of the switch, and HS does on one.
    assert verdicts(lambda p: p.g @ p.y / (p.d @ p.d)) == [False, True, True]
    assert verdicts(HS) == [None, True, True]


def test_every_kind_of_method_stops_on_the_relative_decrease():
    lifted = (lambda x: 1 + problems.get("powell").fun(x), problems.get("powell").x0)
    table = bench.compare(["scipy-cg", "scipy-lbfgsb", "optax-lbfgs"], lifted, gtol=1e-12, ftol=1e-4)
    assert list(table["status"]) == ["small_decrease"] * 3 and table["success"].all()
    assert table["fun"].between(1, 1.01).all() and table["discarded"].isna().all()


def test_diagnose_clears_a_sound_formula():
    # Dai and Yuan's beta gives descent after any Wolfe step.
    assert bench.diagnose(lambda p: -p.g + p.g @ p.g / (p.d @ p.y) * p.d)["passed"].all()


@pytest.mark.parametrize(
    ("costs", "outcome"),
    [((1, 2, 2), "is reproduced"), ((2, 1, 3), "holds only against Zhang HS"), ((2, 2, 1), "is not reproduced")],
)
def test_the_2020_verdict_follows_the_run(costs, outcome):
    table = pd.DataFrame({"problem": "p", "method": list(_year2020.METHODS), "success": True})
    assert _year2020.verdict(table.assign(nit=costs, nfev=costs, time=costs)).endswith(f"{outcome}.")
