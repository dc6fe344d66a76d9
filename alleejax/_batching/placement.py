"""Where an eager call runs, and where its result lives: on the devices that hold its inputs."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays import fetched, placed
from .._numerics.debugging import shielded
from .sharding import spans_devices

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _committed(tree: PyTree) -> list[Array]:
    """The arrays that were placed on purpose, including those under a `grad` outside jit."""
    leaves = jax.tree.leaves(tree)
    values = (x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves)
    return [x for x in values if isinstance(x, jax.Array) and x.committed]


def is_sharded(tree: PyTree) -> bool:
    """Whether an eager call on these arrays involves several devices."""
    in_mesh = jax.sharding.get_abstract_mesh().size > 1
    return in_mesh or any(x.sharding.num_devices > 1 for x in _committed(tree))


def entry_point(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A public function of arrays. It runs on the devices that its inputs are committed to."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        committed = _committed((arguments, options))
        devices = {device for x in committed for device in x.devices()}
        if not devices or is_sharded(committed):
            return jax.tree.map(_off_the_host, function(*arguments, **options))
        if len(devices) > 1:
            listed = " and ".join(sorted(map(str, devices)))
            raise ValueError(f"The inputs are on {listed}. Move them to one, with jax.device_put.")
        [device] = devices
        with jax.default_device(device):
            result = jax.tree.map(_off_the_host, function(*arguments, **options))
        return jax.tree.map(functools.partial(_commit, device), result)

    return shielded(run)


def _whole(x: Array) -> Array:
    """A sharded array on one device, or replicated if it is traced."""
    if committed := _committed(x):
        if not committed[0].is_fully_addressable:  # each process then works on all of the data
            return placed(fetched(x))
        devices = committed[0].devices()
        return x if len(devices) == 1 else jax.device_put(x, min(devices, key=lambda y: y.id))
    if isinstance(x, jax.core.Tracer) and any((sharding := jax.typeof(x).sharding).spec):
        return jax.reshard(x, sharding.update(spec=jax.sharding.PartitionSpec()))
    return x


def gathering(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Gather sharded inputs, for a function that sorts, merges and links a data set's rows."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        given = arguments, options
        if not (is_sharded(given) or spans_devices(given)):
            return function(*arguments, **options)
        meshes = [getattr(x.sharding, "mesh", None) for x in _committed(given)]
        arguments, options = jax.tree.map(_whole, given)
        result = function(*arguments, **options)
        if mesh := next((x for x in meshes if x is not None and x.size > 1), None):
            everywhere = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
            return jax.tree.map(functools.partial(_commit, everywhere), result)
        return result

    return run


def _off_the_host(x: Array | np.ndarray) -> Array:
    return placed(x) if isinstance(x, np.ndarray | np.generic) else x


def _commit(device: jax.Device | jax.sharding.Sharding, x: Array) -> Array:
    """What is still to be computed, as under `jit`, is placed with the caller's program."""
    has_value = not isinstance(x, jax.core.Tracer) or x.to_concrete_value() is not None
    return jax.device_put(x, device) if isinstance(x, jax.Array) and has_value else x
