"""What users pass as the start, the arguments and the loss."""

import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from losses import BOWL_MINIMISER, bowl

import jaxcg
from jaxcg import minimize


def distance(x):
    return jnp.sum((x - 2.5) ** 2)


@pytest.mark.parametrize(
    "x0", [7, 7.0, np.int64(7), np.array([7, -4]), jnp.array([7, -4]), [7, -4.0], [[7], [-4]]], ids=repr
)
def test_integers_scalars_and_lists(x0):
    result = minimize(distance, x0)
    assert isinstance(result.x, jax.Array)
    assert result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 2.5)


def test_plain_numbers_in_a_container_are_all_parameters():
    result = minimize(lambda p: bowl([p["a"], p["b"]]), {"a": 0, "b": 0.5})
    assert [result.x["a"], result.x["b"]] == pytest.approx(BOWL_MINIMISER)


def test_each_leaf_keeps_its_dtype():
    result = minimize(bowl, (np.float32(0), np.float64(0)))
    assert [leaf.dtype for leaf in (*result.x, *result.jac)] == [np.float32, np.float64] * 2
    assert result.success
    assert result.fun == bowl(result.x)
    np.testing.assert_allclose(result.x, BOWL_MINIMISER, atol=1e-5)


def test_a_float64_loss_of_float32_parameters():
    result = minimize(lambda x: bowl(x * np.ones(2)), np.zeros(2, "f4"))
    assert (result.x.dtype, result.fun.dtype, bool(result.success)) == (np.float32, np.float64, True)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_solved_in_float32(dtype):
    result = minimize(lambda x: bowl(x - 0.001), jnp.zeros(2, dtype))
    assert (result.x.dtype, bool(result.success)) == (np.float32, True)
    np.testing.assert_allclose(result.x, BOWL_MINIMISER + 0.001, atol=1e-5)


def test_complex_parameters():
    # At zero the unconjugated sum of the gradient's squares vanishes.
    target, weights = np.array([1, 0.25j]), np.array([1.0, 4.0])
    loss = lambda z: jnp.sum(weights * ((z - target) * jnp.conj(z - target)).real)
    np.testing.assert_allclose(minimize(loss, np.zeros(2, complex)).x, target, atol=1e-8)

    start = np.array([1.5 + 0.5j, 0.25j])
    at_start = minimize(loss, start, gtol=1.2, maxiter=0)
    np.testing.assert_allclose(at_start.jac, jax.grad(loss)(start))
    assert not at_start.success  # Each part of the gradient is 1, but its modulus is above gtol.


def test_other_leaves_are_held_fixed():
    rest = {"act": jnp.tanh, "label": "layer", "bias": None, "depth": 2, "flag": True, "shape": [2, 1]}

    def loss(p):
        w = p["w"].reshape(p["shape"])[p["index"]]
        return sum(jnp.sum((p["act"](w) - 0.5) ** 2) for _ in range(p["depth"])) + (p["b"] - 1) ** 2

    result = minimize(loss, {"w": np.array([0.0, 0.2]), "b": 0.0, "index": np.array([1, 0]), **rest})
    assert {name: result.x[name] for name in rest} == rest
    np.testing.assert_array_equal(result.x["index"], [1, 0])
    np.testing.assert_allclose([*result.x["w"], result.x["b"]], [np.arctanh(0.5)] * 2 + [1], atol=1e-7)
    assert result.jac["index"] is None


INPUTS = np.linspace(-1, 1, 16)[:, None]


def test_an_equinox_model():
    model = eqx.nn.Sequential(
        [eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0)), eqx.nn.Dropout(0.3, inference=True)]
    )
    loss = lambda model: jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)
    result = minimize(loss, model, gtol=1e-4)
    assert result.success
    assert loss(result.x) == pytest.approx(float(result.fun)) and result.fun < 1e-3
    assert result.x[1].p == 0.3


def test_a_flax_model():
    rngs = nnx.Rngs(0)
    norm = nnx.BatchNorm(6, use_running_average=True, rngs=rngs)
    dropout = nnx.Dropout(0.3, deterministic=True, rngs=rngs)
    model = nnx.Sequential(nnx.Linear(1, 6, rngs=rngs), norm, jnp.tanh, dropout, nnx.Linear(6, 1, rngs=rngs))
    loss = lambda model: jnp.mean((model(np.float32(INPUTS)) - INPUTS**2) ** 2)
    before = loss(model)
    result = minimize(loss, model, gtol=1e-3)
    assert result.success
    assert loss(result.x) == pytest.approx(float(result.fun), rel=1e-3) and result.fun < 1e-2
    np.testing.assert_array_equal(result.x.layers[1].mean[...], 0)
    assert loss(model) == before


def test_a_loss_of_shape_one():
    assert minimize(lambda x: (x - 4) ** 2, np.zeros(1)).x == pytest.approx(4)


def test_args_of_any_kind():
    def loss(x, settings):
        target = {"high": settings["level"], "low": -1}[settings["name"]]
        return jnp.sum((x[: settings["count"]] - target) ** 2)

    result = minimize(loss, np.zeros(2), {"name": "high", "level": 3.0, "count": 1, "tags": {"a"}})
    np.testing.assert_allclose(result.x, [3, 0])


@dataclasses.dataclass
class Unhashable:
    target: float

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_an_unhashable_callable_is_read_afresh_when_it_changes():
    loss = Unhashable(1.0)
    assert minimize(loss, 0.0).x == pytest.approx(1)
    loss.target = 2.0
    assert minimize(loss, 0.0).x == pytest.approx(2)


def test_a_rebound_variable_is_read_afresh():
    def loss(x):
        return (x - target) ** 2

    for target in (1.0, 2.0):
        assert minimize(loss, 0.0).x == pytest.approx(target)


def test_fresh_lambdas_are_not_kept():
    references = []
    for i in range(3):
        data = jnp.full(3, float(i))
        references.append(weakref.ref(data))
        minimize(lambda x, data=data: jnp.sum((x - data) ** 2), np.ones(3), method="fr", line_search="armijo")
    gc.collect()
    assert references[0]() is None


@pytest.mark.parametrize(
    ("error", "text", "fun", "x0", "options"),
    [
        (ValueError, r"fun.*scalar.*\(2,\)", lambda x: (x - 4) ** 2, [0.0, 0.0], {}),
        (TypeError, "has_aux=True", lambda x: (x, 1), 0.0, {}),
        (TypeError, "has_aux", distance, 0.0, {"has_aux": True}),
        (TypeError, "real", lambda x: x * 1j, 0.0, {}),
        (TypeError, "NoneType", lambda x: None, 0.0, {}),
        (TypeError, "jaxcg.scipy.cg", lambda x: np.sum(np.sin(x)), [0.0, 0.0], {}),
        (TypeError, "jaxcg.scipy.cg", lambda x: np.array([x[0], 1.0]).sum(), [0.0, 0.0], {}),
        (TypeError, "jaxcg.scipy.cg", lambda x: x if x > 0 else -x, 0.0, {}),
        (TypeError, "fun", "loss", 0.0, {}),
        (ValueError, "x0", distance, {}, {}),
        (ValueError, "x0", distance, np.zeros(0), {}),
        (ValueError, "x0", distance, "one", {}),
        (ValueError, "method.*did you mean 'limited-memory'", distance, 0.0, {"method": "limited"}),
        (ValueError, "line_search.*did you mean 'wolfe'", distance, 0.0, {"line_search": "wolf"}),
        (ValueError, "restart.*did you mean 'powell'", distance, 0.0, {"restart": ("periodic", "powel")}),
        (TypeError, "from_beta", distance, 0.0, {"method": lambda p: 0}),
        (ValueError, "scalar", distance, [0.0, 0.0], {"method": jaxcg.methods.from_beta(lambda p: p.g * p.y)}),
        (ValueError, "limited-memory", distance, np.zeros(10**5), {"method": "bfgs"}),
        (ValueError, "gtol", distance, 0.0, {"gtol": -1}),
        (ValueError, "gtol", distance, 0.0, {"gtol": np.nan}),
        (ValueError, "norm", distance, 0.0, {"norm": 0}),
        (ValueError, "maxiter", distance, 0.0, {"maxiter": 1.5}),
        (ValueError, "maxfev", distance, 0.0, {"maxfev": 0}),
        (ValueError, "history", distance, 0.0, {"history": "all"}),
        (ValueError, "maxiter", distance, np.zeros(10**6), {"history": "x"}),
        (TypeError, "callback", distance, 0.0, {"callback": 3}),
        (ValueError, "preconditioner", distance, [0.0, 0.0], {"preconditioner": jnp.sum}),
    ],
)
def test_wrong_calls_name_the_argument(error, text, fun, x0, options):
    with pytest.raises(error, match=text):
        minimize(fun, x0, **options)


def test_wrong_constants_name_the_argument():
    with pytest.raises(ValueError, match="c1 must be less than c2"):
        jaxcg.line_searches.strong_wolfe(c1=0.3, c2=0.1)
    with pytest.raises(ValueError, match="memory"):
        jaxcg.methods.limited_memory(0)
    with pytest.raises(TypeError, match=r"did you mean.*'gtol'"):
        jaxcg.Solver(distance, tol=1)
