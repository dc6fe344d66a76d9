"""A user's function, compiled once, on one chunk for each local device."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics.threads import compiler_options
from ._chunks import Grid, check_name

Results = dict[str, np.ndarray]
_LAST: dict[Any, Any] = {}


@jax.jit
def _keys(key: jax.Array, high: jax.Array, low: jax.Array) -> jax.Array:
    return jax.vmap(lambda a, b: jax.random.fold_in(jax.random.fold_in(key, a), b))(high, low)


def _compile(lowered: Any) -> Any:
    """A function is traced anew for each sweep, since what it closes over may have changed.

    The last program is kept, and serves again if its text is the same and holds all that it needs.
    """
    text = lowered.as_text()
    if "callback" in text or "jax.const" in text:
        return lowered.compile()
    identity = text, lowered.out_tree
    if (compiled := _LAST.get(identity)) is None:
        _LAST.clear()
        compiled = _LAST[identity] = lowered.compile()
    return compiled


class Runner:
    """Evaluates boxes of the shape `box`.

    A device gets a whole chunk, so results do not depend on how many there are. A function that
    cannot be traced is called plainly, one chunk at a time, and `traced` is then None.
    """

    def __init__(self, fn: Callable[..., Any], grid: Grid, key: Any, box: tuple[int, ...]):
        self.fn, self.grid, self.key, self.box = fn, grid, key, box
        devices, spec = jax.local_devices(), PartitionSpec("chunk")
        mesh = Mesh(np.array(devices), ("chunk",))
        self.sharding, self.batch = NamedSharding(mesh, spec), len(devices)
        function: Any = self._call
        if self.batch > 1:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        first = self._inputs([tuple(np.zeros(1, int) for _ in box)])
        try:
            self.traced: Any = jax.jit(function, compiler_options=compiler_options()).trace(first)
        except Exception:  # a real mistake shows again in the plain call, with a plain traceback
            self.traced, self.batch = None, 1

    def bytes_a_point(self) -> float:
        outputs = [] if self.traced is None else jax.tree.leaves(self.traced.out_info)
        return sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in outputs)

    @functools.cached_property
    def compiled(self) -> Callable[[Any], Any]:
        return self._plainly if self.traced is None else _compile(self.traced.lower())

    def _inputs(self, meshes: Sequence[tuple[np.ndarray, ...]]) -> Any:
        def inputs(indices: tuple[np.ndarray, ...]) -> Any:
            points = self.grid.points(indices, self.box)
            if self.key is None:
                return points, ()
            flat = np.broadcast_to(np.ravel_multi_index(indices, self.grid.shape), self.box).ravel()
            return points, ((flat >> 32).astype(np.uint32), flat.astype(np.uint32))

        if self.batch == 1:
            return jax.device_put(inputs(meshes[0]))
        padded = [*meshes, *[meshes[-1]] * (self.batch - len(meshes))]
        return jax.device_put(
            jax.tree.map(lambda *x: np.concatenate(x), *map(inputs, padded)), self.sharding
        )

    def _call(self, inputs: Any) -> dict[str, Any]:
        (points, index), size = inputs, math.prod(self.box)
        extra = {} if self.key is None else {"key": _keys(self.key, *index)}
        found = self.fn(**self.grid.fixed, **points, **extra)
        if not isinstance(found, Mapping) or not found:
            raise TypeError(
                f"fn must return a dict of arrays, such as {{'log_mte': …}}, not {found!r:.80}."
            )
        results = {}
        for name, x in found.items():
            check_name(name)
            if name in self.grid.axes:
                raise ValueError(f"fn returns {name!r}, which is also an axis. Rename the result.")
            x = x if isinstance(x, jax.Array) else np.asarray(x)
            if x.dtype.kind not in "biuf" or x.shape[:1] not in ((), (size,)):
                raise ValueError(
                    f"fn's {name!r} must be real numbers, with one entry for each of the {size} "
                    f"points on a first axis. It is {x.dtype}, of the shape {x.shape}."
                )
            results[name] = x if x.ndim else jnp.broadcast_to(x, (size,))
        self.names = list(results)
        return results

    def _plainly(self, inputs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* points give NaN", RuntimeWarning)
            return self._call(inputs)

    def __call__(self, meshes: Sequence[tuple[np.ndarray, ...]]) -> list[Results]:
        """The flat results of up to `batch` boxes, from their indices."""
        found = self.compiled(self._inputs(meshes))
        parts = {name: np.split(np.asarray(found[name]), self.batch) for name in self.names}
        return [{name: x[i] for name, x in parts.items()} for i in range(len(meshes))]
