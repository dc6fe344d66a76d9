"""Plain calls follow JAX's own settings, and a derivative that is not there is not silent."""

import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import jax
import numpy as np
import pytest

import alleejax as aj
from tests.support import assert_close

KEY = jax.random.key(0)


class Global(aj.Model):
    """Its rate depends on what JAX cannot see, and on one of JAX's settings."""

    d: jax.Array
    jumps = (-1,)
    factor: ClassVar = [1.0]

    def rates(self, n):
        is_set = jax.config.jax_default_matmul_precision == "highest"
        return (self.factor[0] * (10 if is_set else 1) * self.d * n,)


@pytest.mark.slow
@pytest.mark.parametrize("points", [1, 3000])
def test_cleared_caches_and_the_trace_context(points, monkeypatch):
    d = np.linspace(1, 2, points)

    def expect(factor):
        assert_close(aj.log_mte(Global(d), 1), -np.log(factor * d), 1e-12)
        assert_close(aj.ExtinctionTime(Global(d), 1).log_survival(1), -factor * d, 1e-8)

    expect(1)
    with jax.default_matmul_precision("highest"):
        expect(10)
    expect(1)
    monkeypatch.setattr(Global, "factor", [3.0])
    jax.clear_caches()
    expect(3)
    monkeypatch.undo()
    jax.clear_caches()


DRAWS = {
    "simulate": lambda model: aj.simulate(KEY, model, 3, [1], runs=2).count,
    "simulate_extinction": lambda model: aj.simulate_extinction(KEY, model, 3, runs=2).time,
    "sample": lambda model: aj.ExtinctionTime(model, 3).sample(KEY, 2),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_gradient_through_a_draw_warns(name):
    def loss(d, guard=lambda model: model):
        return DRAWS[name](guard(aj.Linear(0, d))).sum() + d**2

    for function in (loss, jax.jit(loss)):
        with pytest.warns(RuntimeWarning, match=f"through {name} .*stop_gradient.*log_mte"):
            jax.make_jaxpr(jax.grad(function))(2.0)
    jax.make_jaxpr(jax.vmap(loss))(np.ones(2))
    assert jax.grad(loss)(2.0, jax.lax.stop_gradient) == 4


def test_a_compiler_option_that_jax_does_not_know_is_left_out(monkeypatch):
    from alleejax._batching import executables

    monkeypatch.setitem(executables._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert aj.sweep(lambda x: {"y": 2 * x}, {"x": [1, 2]}).y.values.tolist() == [2, 4]


def test_threads_that_meet_a_program_together_compile_it_once(monkeypatch, compilations):
    from alleejax._batching import executables, stages

    # The pause lets every thread arrive before the first has made its `jax.jit`.
    monkeypatch.setattr(executables, "compiler_options", lambda _: time.sleep(0.1))
    doubled = stages.stage(lambda x: 2 * x)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(doubled, np.arange(4.0)))
    assert np.array(results).tolist() == [0, 2, 4, 6]
    assert len(compilations) == 1


def test_ignored_warnings_are_those_of_one_thread():
    from alleejax._output.warning import ignoring, warn

    with ignoring("a kind"), ThreadPoolExecutor(1) as pool:
        warn("a kind of warning")
        with pytest.raises(RuntimeWarning):  # the tests turn warnings into errors
            pool.submit(warn, "a kind of warning").result()
        with pytest.raises(RuntimeWarning):
            warn("another kind")


def test_ctrl_c_is_heard_inside_a_compiled_call():
    """A loop of months is begun. The process must end by the signal, and not by the timeout."""
    script = """
        import os, signal, threading, jax, numpy as np
        from alleejax._batching.stages import stage
        signal.signal(signal.SIGINT, signal.default_int_handler)
        spin = stage(lambda x, n: jax.lax.fori_loop(0, n, lambda _, y: jax.numpy.sin(y), x))
        spin(np.ones(10**6), np.int32(1))
        threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
        spin(np.ones(10**6), np.int32(2**31 - 1))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    assert subprocess.run(command, capture_output=True, timeout=120).returncode == -signal.SIGINT
