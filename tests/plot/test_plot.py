import matplotlib
import numpy as np
from matplotlib.figure import Figure

import alleejax as aj


def blank():
    return Figure().subplots()


def test_drawings_show_their_values_and_change_no_style():
    style = dict(matplotlib.rcParams)
    ax = aj.plot.growth(aj.Cooperative(5, 2, 25, 0.06), ax=blank())
    marks = {line.get_label(): line.get_xdata()[0] for line in ax.lines}
    np.testing.assert_allclose(
        [marks["threshold"], marks["capacity"]], 50 + np.sqrt(500) * np.array([-1, 1])
    )
    ax = aj.plot.risk(aj.Linear(0, 2), 1, [0.1, 1, 2], ax=blank())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 - np.exp([-0.2, -2, -4]))
    ax = aj.plot.mte([100, 1, 10], np.log([1e9, 1e3, 1e5]), ax=blank())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3, 5, 9])
    assert ax.get_xscale() == "log"
    ax = aj.plot.regimes([1, 2], [1], [[aj.Regime.WEAK], [aj.Regime.DOOMED]], ax=blank())
    assert [x.get_text() for x in ax.get_legend().texts] == ["doomed", "weak Allee effect"]
    ax = aj.plot.abundance(np.log([0.25, 0.75]), counts=[0, 1, 1, 1], ax=blank())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata())
    assert dict(matplotlib.rcParams) == style


def test_the_dead_do_not_count_against_a_law_of_the_living():
    ax = aj.plot.abundance([-np.inf, -1, -2], counts=[0, 0, 1, 1, 1, 2], ax=blank())
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 0.75], [2, 0.25]])


def test_cells_are_centred_on_their_values_on_either_scale():
    ax = aj.plot.heat_map([1, 100, 10_000], [2, 0], np.ones((3, 2)), ax=blank())
    corners = ax.collections[0].get_coordinates()
    np.testing.assert_allclose(corners[0, :, 0], [0.1, 10, 1e3, 1e5])
    np.testing.assert_allclose(corners[:, 0, 1], [-1, 1, 3])


def test_labels_stay_text():
    ax = aj.plot.curve([1, 2], [1, 2], xlabel=r"$\broken{$", label="_site $a$", ax=blank())
    ax.figure.draw_without_rendering()
    assert [x.get_text() for x in ax.get_legend().texts] == [r" _site \$a\$"]


def test_a_tiny_risk_gets_a_logarithmic_axis():
    model, ts = aj.Linear(0, 1), np.array([0, 1e-30, 1e-20])
    assert aj.plot.risk(model, 1, [0, 1, 2], ax=Figure().subplots()).get_yscale() == "linear"
    ax = aj.plot.risk(model, 2, ts, ax=Figure().subplots())
    assert ax.get_yscale() == "log"
    assert ax.get_ylim()[0] < 1e-40 < ax.get_ylim()[1] < 1e-30
    ax = aj.plot.risk(model, 20, ts, ax=Figure().subplots())
    assert ax.get_ylabel().startswith("log₁₀")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], [-600, -400])
