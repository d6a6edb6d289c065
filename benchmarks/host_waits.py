"""Count the places where an iteration must wait for the host, in the program lowered for CUDA. No GPU is needed.

On a GPU, XLA copies to the host the predicate of a `while` of unknown length, once for each round and once to leave,
and the index of a `case`. A loop that counts from a constant to a constant needs neither.

The places are read from the StableHLO of a jitted solve, within the loop that makes a round for each iteration, and
those of the rare phases outside it are left out. The waits are for an iteration that accepts its first trial.
"""

import argparse
import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax_peers

import jaxcg

# The loss is recognised by this operation, which no solver uses.
MARK = "stablehlo.sine"


def loss(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sin(x) + (x - jnp.roll(x, 1)) ** 2)


def ours(**options: Any) -> jax_peers.Function:
    return lambda x0: jaxcg.minimize(loss, x0, **options).x


class Place(NamedTuple):
    """A loop or a branch, or the loss."""

    kind: str  # "while", "counted", "case" or "loss"
    inner: list["Place"]

    def walk(self) -> Iterator["Place"]:
        for place in self.inner:
            yield place
            yield from place.walk()

    @property
    def evaluates(self) -> bool:
        return any(place.kind == "loss" for place in self.walk())


def _name(value: Any) -> str | None:
    """Of the operation that made a value; None for a block's argument."""
    return value.owner.operation.name if hasattr(value.owner, "operation") else None


def _is_a_choice(case: Any) -> bool:
    """Lowering leaves a choice between platforms behind as a case with one branch, or with a constant index."""
    return len(case.regions) > 1 and _name(case.operands[0]) != "stablehlo.constant"


def is_counted(loop: Any) -> bool:
    """Whether a `while` compares with a constant a counter that starts at one constant and rises by another."""
    (condition,), (body,) = (region.blocks for region in loop.regions)
    test = list(condition.operations)[-1].operands[0]
    if _name(test) != "stablehlo.compare":
        return False
    counter, limit = test.owner.operands
    if _name(limit) != "stablehlo.constant" or counter not in list(condition.arguments):
        return False
    index = list(condition.arguments).index(counter)
    after = list(body.operations)[-1].operands[index]
    if _name(loop.operands[index]) != "stablehlo.constant" or _name(after) != "stablehlo.add":
        return False
    before, stride = after.owner.operands
    return before == body.arguments[index] and _name(stride) == "stablehlo.constant"


def read(function: Callable[..., Any], *example: Any) -> Place:
    lowered = jax.jit(function).trace(*example).lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir("stablehlo")
    functions = {op.attributes["sym_name"].value: op for op in module.body.operations if op.regions}

    def within(parent: Any) -> Iterator[Place]:
        for op in (op for region in parent.regions for block in region.blocks for op in block.operations):
            name = op.operation.name
            if name == "func.call":
                yield from within(functions[op.attributes["callee"].value])
            elif name == "stablehlo.while":
                yield Place("counted" if is_counted(op) else "while", list(within(op)))
            elif name in ("stablehlo.case", "stablehlo.if") and _is_a_choice(op):
                yield Place("case", list(within(op)))
            else:
                yield from [Place("loss", [])] if name == MARK else within(op)

    return Place("program", list(within(functions["main"])))


def count(loop: Place) -> collections.Counter[str]:
    """The places in a loop, its own predicate included."""
    return collections.Counter(place.kind for place in (loop, *loop.walk()))


def iteration(program: Place, of_evaluations: bool) -> Place:
    """jaxcg's iterations are rounds of its loop over evaluations. Optax's are those of the loop round its search."""
    loops = [place for place in program.walk() if place.kind == "while" and place.evaluates]
    return loops[-1] if of_evaluations else loops[0]


def least_waits(loop: Place) -> int:
    """If each inner loop of unknown length makes one round, and so reads its predicate twice."""
    kinds = count(loop)
    return 1 + 2 * (kinds["while"] - 1) + kinds["case"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 1000, 100_000], help="numbers of variables")
    solvers = {
        "jaxcg `cg`": ours(method="cg"),
        "jaxcg `auto`": ours(),
        "jaxcg `auto`, bounded": ours(bounds=jaxcg.Bounds(0, 1)),
        "`optax.lbfgs`": jax_peers.BY_NAME["optax-lbfgs"](loss),
    }
    sizes = parser.parse_args().sizes
    print("| solver | variables | loops of unknown length | branches | loops of fixed length | waits an iteration |")
    print("|---|---|---|---|---|---|")
    for name, solve in solvers.items():
        for n in sizes:
            loop = iteration(read(solve, jax.ShapeDtypeStruct((n,), jnp.float32)), name.startswith("jaxcg"))
            kinds = count(loop)
            # An inner loop that evaluates nothing runs as often as the data say.
            is_open = any(place.kind == "while" and not place.evaluates for place in loop.walk())
            waits = f"{least_waits(loop)}{' or more' if is_open else ''}"
            print(f"| {name} | {n:,} | {kinds['while']} | {kinds['case']} | {kinds['counted']} | {waits} |", flush=True)


if __name__ == "__main__":
    main()
