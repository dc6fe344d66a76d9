"""Each special kernel for grids of mean times, against the general elimination."""

import jax
import numpy as np
from harness import assert_agree, even_grid, row, start, timed

import alleejax as aj
from alleejax.exact.chain._stream import Stream, front_footprint
from alleejax.exact.linear._streamed import descend
from alleejax.models._grid import Method, Tile, compute


def on_tile(tile: Tile, ok: jax.Array, n0: jax.Array) -> tuple[jax.Array, None]:
    """It is told a top that is just high enough, which the kernels have to find."""
    top = jax.numpy.where(ok, jax.numpy.round(n0 + 14 * n0**0.5), 0)
    return descend(Stream(tile, n0, top, lowest=1).levels(), 0 * top, top).totals().time, None


def by_elimination(grid: aj.Model, n0: np.ndarray) -> jax.Array:
    return compute(Method(on_tile, 1024, front_footprint(grid), on_tiles=True), grid, n0=n0)


def main() -> None:
    start("Special kernels")
    switching = {"factors": {"deaths": [0.9, 1.1]}, "transitions": [[0, 0.5], [0.5, 0]]}
    grids = {
        "single steps": even_grid(64),
        "jumps of 2": even_grid(64, a=2, b=2, c=2),
        "two environments": aj.Switching(even_grid(64), **switching),
    }
    for name, grid in grids.items():
        n0 = np.asarray(np.floor(aj.fixed_points(grid).capacity))
        quick = timed(lambda grid=grid, n0=n0: aj.log_mte(grid, n0))
        general = timed(lambda grid=grid, n0=n0: by_elimination(grid, n0), repeats=3)
        assert_agree(quick.result, general.result)
        row(name, f"{general.cpu / quick.cpu:.1f} times faster")


if __name__ == "__main__":
    main()
