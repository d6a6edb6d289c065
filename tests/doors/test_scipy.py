import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from losses import ROSENBROCK_START
from scipy.optimize import Bounds, LbfgsInvHessProduct, OptimizeWarning, minimize, rosen, rosen_der, rosen_hess

import jaxcg

CENTRE = np.array([1.0, 2.0])


def bowl(x):
    return np.sum([1, 3] * (x - CENTRE) ** 2)


def recording(fun):
    def recorded(x):
        recorded.points.append(x.copy())
        return fun(x)

    recorded.points = []
    return recorded


def run(fun=rosen, x0=ROSENBROCK_START, **keywords):
    return minimize(fun, x0, method=jaxcg.scipy.cg, **{"jac": rosen_der, **keywords})


@pytest.mark.parametrize("kind", ["callable", "joint", "absent"])
def test_gradients_fields_and_counts(kind):
    calls = []

    def fun(x, shift):
        assert type(x) is np.ndarray
        calls.append(x.dtype)
        return (rosen(x - shift), rosen_der(x - shift)) if kind == "joint" else rosen(x - shift)

    jac = {"callable": lambda x, shift: rosen_der(x - shift), "joint": True, "absent": None}[kind]
    with jax.enable_x64(False):
        result = run(fun, jac=jac, args=(0.5,), tol=1e-7)
        assert not jax.config.jax_enable_x64
    assert set(result) == {key for name in ("CG", "L-BFGS-B") for key in minimize(rosen, [0, 0], method=name)}
    assert (result.status, result.success, result.nfev, set(calls)) == (0, True, len(calls), {np.dtype(float)})
    assert np.abs(result.jac).max() <= 1e-7
    np.testing.assert_allclose(result.x, 1.5, atol=1e-6)


def test_it_takes_the_steps_of_minimize():
    result = run(options={"method": "hs", "line_search": "cubic", "restart": "periodic", "norm": 2, "return_all": True})
    assert (result.nit, result.nfev, len(result.allvecs)) == (31, 73, 32)


@pytest.mark.parametrize("method", ["pair", "dai-liao-optimal"])
def test_methods_that_evaluate_for_themselves(method):
    result = run(options={"method": method})
    assert result.success
    assert result.nfev > 2.5 * result.nit


def test_callbacks():
    points, results = [], []

    def stop(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 20:
            raise StopIteration

    assert run(callback=points.append).nit == len(points)
    stopped = run(callback=stop)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 20)
    assert all(r.fun == pytest.approx(rosen(r.x), rel=1e-12) for r in results)


def test_status_codes():
    assert run(options={"maxiter": 3}).status == 1
    assert run(jac=lambda x: -rosen_der(x)).status == 2
    assert run(lambda x: np.nan).status == 3


def test_an_exception_arrives_as_itself():
    error = KeyError("mine")

    def fun(x):
        if x[0] > 0:
            raise error
        return rosen(x)

    with pytest.raises(KeyError) as caught:
        run(fun)
    assert caught.value is error


def test_an_objective_that_overwrites_its_argument():
    def fun(x):
        x -= 1
        return rosen(x + 1)

    np.testing.assert_allclose(run(fun).x, 1, atol=1e-4)


def test_refusals_and_warnings():
    for bounds, fault in [([(1, 0)] * 2, "crossed"), ([(0, 1)] * 3, "shape"), ((0, 1), "pair"), ([(np.nan, 1)], "NaN")]:
        with pytest.raises(ValueError, match=fault):
            run(bounds=bounds)
    with pytest.raises(ValueError, match="'pair' cannot honour bounds"):
        run(bounds=[(0, 1)] * 2, options={"method": "pair"})
    for name, value in [("eps", [1, 2, 3]), ("finite_diff_rel_step", np.nan), ("workers", "all")]:
        with pytest.raises(ValueError, match=name):
            run(options={name: value})
    with pytest.raises(ValueError, match="jac"):
        jaxcg.scipy.cg(rosen, ROSENBROCK_START, jac="4-point")
    with pytest.raises(ValueError, match="constraints"):
        run(constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="scalar"):
        run(lambda x: x)
    with pytest.warns(OptimizeWarning, match="xtol"):
        run(options={"xtol": 1})
    for name, value in [("ftol", -1), ("maxfun", np.nan), ("maxcor", 0), ("maxls", 0), ("maxls", 1.5)]:
        with pytest.raises(ValueError, match=name):
            run(options={name: value})


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("step", [None, -1e-6, 0.0, [1e-5, 1e-30]])
def test_each_scheme_evaluates_where_scipy_does(scheme, step):
    ours, theirs, options = recording(bowl), recording(bowl), {"finite_diff_rel_step": step, "maxiter": 0}
    result = jaxcg.scipy.cg(ours, [-3.0, 0.5], jac=scheme, **options)
    expected = minimize(theirs, [-3.0, 0.5], jac=scheme, method="CG", options=options)
    np.testing.assert_allclose(*(np.unique(f.points, axis=0) for f in (ours, theirs)), rtol=1e-15)
    np.testing.assert_allclose(result.jac, expected.jac, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{"eps": -1e-7}, {"eps": 0}, {"eps": [1e-30, 1e-6]}, {"c1": 0.6, "c2": 0.9}, {"maxiter": 50.5}], ids=str
)
def test_options_that_scipy_takes(options):
    result = run(bowl, [3.0, 0.0], jac=None, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_a_fractional_limit_and_the_display_are_scipys(capsys):
    with pytest.warns(OptimizeWarning, match="iteration limit"):
        assert run(options={"maxiter": 2.5, "disp": True}).nit == 3
    assert "Iterations: 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fun", "options", "within"),
    [
        (lambda x: np.float32(bowl(x) + 1000), {}, 0.01),
        (lambda x: np.float32(bowl(x) + 1000), {"eps": 1e-8}, 0.01),
        (lambda x: np.sum((x.astype("f4") - CENTRE.astype("f4")) ** 2) + np.float32(100), {}, 0.01),
        (lambda x: float(np.float32(bowl(x) + 1000)), {}, 0.01),
        (lambda x: round(bowl(x) + 1, 4), {}, 0.01),
        (lambda x: bowl(x) + 1e13, {}, 0.05),
        (lambda x: np.float32(rosen(x - [0, 1])), {}, 0.02),
    ],
    ids=["float32", "short step", "float32 inside", "hidden float32", "four decimals", "large constant", "bias"],
)
def test_differences_lost_in_rounding_get_near_and_are_not_called_converged(fun, options, within):
    result = run(fun, [3.3, 5.1], jac=None, options=options)
    np.testing.assert_allclose(result.x, CENTRE, atol=within)
    assert (result.success, result.status) == (False, 2)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: bowl(x) + 1e7,
        lambda x: np.float32(bowl(x)),
        lambda x: (x[0] - 1) ** 2 + 5,
        lambda x: np.sum(np.maximum(x - 1, 0) ** 2),
        lambda x: 7.0,
    ],
    ids=["constant term", "float32 near zero", "unused variable", "plateau", "constant"],
)
def test_differences_that_rounding_spares_converge(fun):
    result = run(fun, [3.3, 5.1], jac=None)
    assert result.success
    assert fun(result.x) <= min(fun(CENTRE), fun(np.ones(2))) + 1e-8


def test_the_users_functions_run_under_the_users_switches():
    seen = set()

    def loss(x):
        seen.add((jax.config.jax_enable_x64, jax.config.jax_debug_nans, jax.config.jax_numpy_dtype_promotion))
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        switches = False, True, jax.config.jax_numpy_dtype_promotion
        result = run(loss, jac=jax.grad(loss), callback=loss)
        np.testing.assert_allclose(result.x, jax.random.normal(jax.random.key(0), (2,)), atol=1e-4)
    assert result.success
    assert seen == {switches}


def test_workers_are_sent_what_a_process_pool_can_pickle():
    sent = []

    def as_a_pool(function, points):
        sent.extend(points := list(points))
        return map(*pickle.loads(pickle.dumps((function, points))))

    result = run(jac=None, options={"workers": as_a_pool})
    assert result.success
    assert len(sent) == 4 * result.njev


def test_a_number_of_workers():
    result = run(jac=None, options={"workers": 2, "maxiter": 0})
    np.testing.assert_allclose(result.jac, rosen_der(ROSENBROCK_START), rtol=1e-8)


def test_a_stop_returns_the_point_shown():
    for last in range(1, 21):
        shown = []

        def watch(x, shown=shown, last=last):
            shown.append(x)
            if len(shown) == last:
                raise StopIteration

        result = run(callback=watch)
        np.testing.assert_array_equal([result.x, result.jac], [shown[-1], rosen_der(shown[-1])])
        assert (result.fun, result.nit, result.status) == (rosen(result.x), last, 99)


@pytest.mark.parametrize("jac", [rosen_der, None, "2-point"])
@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(None, 0.3), (-np.inf, None)], -np.inf, [0.3, np.inf]),
        (np.array([[1.1, 3], [0, 1.1]]), [1.1, 0], [3, 1.1]),
        ([(np.array([0.0]), 0.7)], 0, 0.7),
        (Bounds(-2, [2, 0.1]), -2, [2, 0.1]),
        ([(0.3, 0.3), (None, None)], [0.3, -np.inf], [0.3, np.inf]),
        ([(0.3, 0.3 + 1e-9), (2, 2)], [0.3, 2], [0.3 + 1e-9, 2]),
        (Bounds(0.5, 0.5), 0.5, 0.5),
    ],
    ids=["pairs", "array", "one pair", "Bounds", "pinned", "narrow", "all pinned"],
)
def test_bounds_as_lbfgsb_takes_them(bounds, lower, upper, jac):
    fun, start = recording(rosen), [0.6, 1.5]
    result = jaxcg.scipy.cg(fun, start, jac=jac, bounds=bounds)
    expected = minimize(rosen, start, jac=rosen_der, bounds=bounds, method="L-BFGS-B", tol=1e-13).x
    assert result.success
    assert ((lower <= np.array(fun.points)) & (np.array(fun.points) <= upper)).all()
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    active = ((expected == lower) | (expected == upper)) & (np.subtract(upper, lower) > 1e-5)
    np.testing.assert_array_equal(result.x[active], expected[active])


BOX = [(-2, 2)] * 2
with_and_without_bounds = pytest.mark.parametrize("bounds", [None, BOX])


@with_and_without_bounds
@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("maxfun", [0, 5, 33])
def test_maxfun_ends_the_iteration_that_passes_it(maxfun, jac, bounds):
    fun, counts = recording(rosen), [0]
    result = run(
        fun, jac=jac, bounds=bounds, options={"maxfun": maxfun}, callback=lambda _: counts.append(len(fun.points))
    )
    assert (result.status, result.success, result.nit) == (1, False, len(counts) - 1) and "maxfun" in result.message
    # A predicted point has still to be evaluated.
    assert counts[-2] <= maxfun < counts[-1] <= result.nfev <= counts[-1] + (1 if jac else 5)
    assert result.fun == rosen(result.x) < rosen(ROSENBROCK_START)


@with_and_without_bounds
@pytest.mark.parametrize(("ftol", "offset"), [(0.1, 0), (1e-3, 0), (1e-7, 0), (1e-5, 100), (1e-7, -1e4)])
def test_ftol_ends_the_first_iteration_that_gains_no_more(ftol, offset, bounds):
    fun, options = lambda x: rosen(x) + offset, {"gtol": 1e-9, "return_all": True}
    values = np.array([fun(x) for x in run(fun, bounds=bounds, options=options).allvecs])
    gains = -np.diff(values) / np.maximum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), 1)
    result = run(fun, bounds=bounds, options=options | {"ftol": ftol})
    assert (result.status, result.success) == (0, True) and "ftol" in result.message
    assert result.nit == np.argmax(gains <= ftol) + 1 < len(gains)
    assert result.fun == values[result.nit] and np.array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("ftol", [1e-4, 2.2e-9])
def test_ftol_does_not_end_a_run_at_a_maximum_on_a_bound(ftol):
    """The slope in the deviation is 0 at its bound, but the minimum is at 0.2."""

    def loss(p):
        variance = 0.04 + p[1] ** 2
        return np.log(variance) + (0.08 + np.cosh(p[0]) - 1) / variance

    def slopes(p):
        return [np.imag(loss(p + 1e-30j * axis)) * 1e30 for axis in np.eye(2)]

    result = run(loss, [1.0, 0.0], jac=slopes, bounds=[(None, None), (0, None)], options={"ftol": ftol, "gtol": 0})
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0.2], atol=0.02)
    result = run(
        lambda p: loss([p[0] ** 2, p[1]]), [0.5, 0.0], jac=None, bounds=[(-1, 1), (0, 1)], options={"ftol": ftol}
    )
    assert result.success and result.x[1] == pytest.approx(0.2, abs=0.02)


@with_and_without_bounds
def test_limits_that_are_not_reached_change_nothing(bounds):
    plain, limited = run(bounds=bounds), run(bounds=bounds, options={"ftol": 0, "maxfun": np.inf, "maxls": 30})
    assert (limited.nit, limited.nfev, limited.x.tolist()) == (plain.nit, plain.nfev, plain.x.tolist())


@with_and_without_bounds
def test_maxls_limits_each_search_and_one_failure_is_forgiven(bounds):
    wrong = run(jac=lambda x: -rosen_der(x), bounds=bounds, options={"maxls": 3})
    assert (wrong.status, wrong.nit, wrong.nfev) == (2, 0, 4) and "maxls" in wrong.message
    assert np.array_equal(wrong.x, ROSENBROCK_START)

    def walled(x):
        """Not finite for the five evaluations after the tenth."""
        return np.inf if 10 < len(fun.points) <= 15 else rosen(x)

    fun = recording(walled)
    assert run(fun, bounds=bounds, options={"maxls": 4}).success
    fun = recording(walled)
    assert run(fun, bounds=bounds, options={"maxls": 4, "maxiter": 15}).nit == 15


def test_maxcor_is_the_memory():
    result = run(bounds=BOX, options={"maxcor": 5})
    same = run(bounds=BOX, options={"method": jaxcg.methods.limited_memory(5)})
    assert result.success and result.fun == same.fun != run(bounds=BOX).fun
    named = {"method": "hs", "line_search": "cubic", "restart": "periodic", "norm": 2}
    assert [run(options=named | {"maxcor": m}).hess_inv.n_corrs for m in (1, 9)] == [1, 2]


@with_and_without_bounds
@pytest.mark.parametrize("gtol", [1e-5, 0])
def test_hess_inv_is_the_inverse_hessian(gtol, bounds):
    result = run(lambda x: rosen(x) + 1, bounds=bounds, options={"gtol": gtol})
    assert isinstance(result.hess_inv, LbfgsInvHessProduct)
    np.testing.assert_allclose(result.hess_inv.todense(), np.linalg.inv(rosen_hess(result.x)), rtol=0.03)


def test_hess_inv_with_a_variable_held_and_with_no_step():
    assert run(bounds=[(-2, 0.5), (-2, 2)]).hess_inv.todense()[1] == pytest.approx([0, 1 / 200])
    assert np.array_equal(run(x0=[1.0, 1.0]).hess_inv.todense(), np.eye(2))


def test_lbfgsbs_options_together():
    def solve(method, **options):
        return minimize(rosen, [-1.2, 1], jac=rosen_der, bounds=[(-2, 2), (-2, 0.5)], method=method, options=options)

    for method in "L-BFGS-B", jaxcg.scipy.cg:
        limited = solve(method, maxfun=5)
        assert limited.status == 1 and limited.nfev <= 10
        with warnings.catch_warnings(action="error"):
            assert solve(method, ftol=0.1, maxcor=5, maxls=30).nit < solve(method).nit
        assert solve(method).hess_inv.todense().shape == (2, 2)


def test_it_works_while_jax_traces():
    solve = lambda: minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), method=jaxcg.scipy.cg)
    assert jax.jit(lambda y: y + solve().x[0])(1.0) == pytest.approx(2, abs=1e-4)
