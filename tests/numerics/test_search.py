import numpy as np

from alleejax._numerics.search import minimise


def test_a_search_stops_at_a_wall_without_creeping_along_it():
    asked = []

    def downhill_to_a_wall(xs, _):
        asked.extend(xs)
        return [
            (-x[0] / 10 if x[0] < 3.3 else np.nan, np.array([-0.1]), np.zeros((1, 1))) for x in xs
        ]

    found = minimise(downhill_to_a_wall, np.zeros((1, 1)), 1000, tolerance=1e-5)
    assert 3.3 - 0.02 < found.x.item() < 3.3
    assert len(asked) < 100
