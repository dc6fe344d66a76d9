"""A user's function, compiled once, on one chunk for each local device."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._batching.executables import compiler_options
from .._numerics.arrays import unmasked
from .._output.warning import ignoring
from ._chunks import Grid, check_name

Results = dict[str, np.ndarray]
# An index along each axis of text. The function is compiled once for each.
Choice = tuple[int, ...]


@jax.jit
def _keys(key: jax.Array, high: jax.Array, low: jax.Array) -> jax.Array:
    return jax.vmap(lambda a, b: jax.random.fold_in(jax.random.fold_in(key, a), b))(high, low)


class Runner:
    """Evaluates boxes of the shape `box`.

    A device gets a whole chunk, so results do not depend on how many there are. A function that
    cannot be traced is called eagerly, one chunk at a time, and `traced` is then None.
    """

    def __init__(self, fn: Callable[..., Any], grid: Grid, key: Any, box: tuple[int, ...]):
        self.fn, self.grid, self.key, self.box = fn, grid, key, box
        self.layout: dict[str, tuple[np.dtype, tuple[int, ...]]] = {}
        devices, spec = jax.local_devices(), PartitionSpec("chunk")
        self.mesh = Mesh(np.array(devices), ("chunk",))
        self.sharding, self.batch = NamedSharding(self.mesh, spec), len(devices)
        self.choices = list(np.ndindex(*(grid.shape[i] for i in grid.texts)))
        try:
            self.traced: Any = {choice: self._trace(choice) for choice in self.choices}
        except Exception:  # a real mistake shows again in the eager call, with a clear traceback
            self.traced, self.batch = None, 1

    def _trace(self, choice: Choice) -> Any:
        function: Any = functools.partial(self._call, choice)
        if self.batch > 1:
            spec = self.sharding.spec
            function = jax.shard_map(
                function, mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        first = self._inputs([tuple(np.zeros(1, int) for _ in self.box)])
        return jax.jit(function, compiler_options=compiler_options()).trace(first)

    @property
    def is_thread_safe(self) -> bool:
        """Not if `fn` runs eagerly or has effects: a call takes a `jax.Ref`'s buffer for itself."""
        return self.traced is not None and not any(x.jaxpr.effects for x in self.traced.values())

    def bytes_a_point(self) -> float:
        outputs = jax.tree.leaves(self.traced[self.choices[0]].out_info) if self.traced else []
        return sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in outputs)

    @functools.cached_property
    def compiled(self) -> dict[Choice, Callable[[Any], Any]]:
        if self.traced is None:
            return {choice: functools.partial(self._eagerly, choice) for choice in self.choices}
        return {choice: traced.lower().compile() for choice, traced in self.traced.items()}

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

    def _call(self, choice: Choice, inputs: Any) -> dict[str, Any]:
        (points, index), size = inputs, math.prod(self.box)
        extra = {} if self.key is None else {"key": _keys(self.key, *index)}
        returned = self.fn(**self.grid.fixed, **self.grid.labels(choice), **points, **extra)
        if not isinstance(returned, Mapping) or not returned:
            raise TypeError(
                f"fn must return a dict of arrays, such as {{'log_mte': …}}, not {returned!r:.80}."
            )
        results = {}
        for name, x in returned.items():
            check_name(name)
            if name in self.grid.axes:
                raise ValueError(f"fn returns {name!r}, which is also an axis. Rename the result.")
            x = x if isinstance(x, jax.Array) else np.asarray(unmasked(x))
            if x.dtype.kind not in "biuf" or x.shape[:1] not in ((), (size,)):
                raise ValueError(
                    f"fn's {name!r} must be real numbers, with one entry for each of the {size} "
                    f"points on a first axis. It is {x.dtype}, of the shape {x.shape}."
                )
            results[name] = x if x.ndim else jnp.broadcast_to(x, (size,))
        layout = {name: (x.dtype, x.shape[1:]) for name, x in results.items()}
        self.layout = self.layout or layout
        self._require_layout(layout)
        return results

    def _require_layout(self, layout: dict[str, tuple[np.dtype, tuple[int, ...]]]) -> None:
        """The first results set the arrays that hold all, into which the others must fit."""
        fits = layout.keys() == self.layout.keys() and all(
            shape == self.layout[name][1] and np.can_cast(dtype, self.layout[name][0])
            for name, (dtype, shape) in layout.items()
        )
        if not fits:
            raise ValueError(
                "fn must return the same names, shapes and types at every point, "
                f"not {self.layout} at some and {layout} at others."
            )

    def _eagerly(self, choice: Choice, inputs: Any) -> Any:
        with ignoring(".* points give NaN"):
            return self._call(choice, inputs)

    def __call__(self, meshes: Sequence[tuple[np.ndarray, ...]]) -> list[Results]:
        """The flat results of up to `batch` boxes, from their indices. A box has one choice."""
        inputs = self._inputs(meshes)
        choices = [tuple(int(mesh[i].flat[0]) for i in self.grid.texts) for mesh in meshes]
        by_choice = {choice: self.compiled[choice](inputs) for choice in dict.fromkeys(choices)}

        def share(i: int, name: str) -> np.ndarray:
            return np.split(np.asarray(by_choice[choices[i]][name]), self.batch)[i]

        return [{name: share(i, name) for name in self.layout} for i in range(len(meshes))]
