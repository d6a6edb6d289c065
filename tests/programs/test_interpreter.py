import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from losses import rosenbrock
from quick_compiler import usual_environment

import jaxcg
from jaxcg._core import _unstable
from jaxcg._programs._compiled import Compiled


@pytest.mark.parametrize("check", ["beside_one_accelerator", "from_the_first_trace_to_after_the_main_thread"])
def test_in_a_new_interpreter(check):
    command = [sys.executable, str(Path(__file__).with_name("in_a_new_interpreter.py")), check]
    subprocess.run(command, check=True, env=usual_environment(), timeout=300)


@pytest.mark.parametrize(
    ("option", "module"), [("method", jaxcg.methods), ("line_search", jaxcg.line_searches), ("restart", jaxcg.restarts)]
)
def test_a_solver_of_named_parts_pickles(option, module):
    for name in module.names():
        solver = jaxcg.Solver(rosenbrock, **{option: name})
        assert pickle.loads(pickle.dumps(solver))._options.algorithm == solver._options.algorithm


def test_an_option_that_xla_has_dropped_is_done_without():
    program = Compiled(lambda x: x + 1, options={"xla_cpu_no_such_option": True})
    program.prepare(1)
    assert (program(1), program(2)) == (2, 3)


def test_on_an_untested_jax_the_kernel_is_tried(monkeypatch):
    monkeypatch.setattr(_unstable, "_TESTED", ((0, 0), (0, 0)))
    assert _unstable.kernels_work.__wrapped__()
    monkeypatch.setattr(_unstable, "_set_metadata", lambda output, **_: output)
    assert not _unstable.kernels_work.__wrapped__()
