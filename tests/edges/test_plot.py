import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp

matplotlib.use("Agg")
LOSS = jp.LeastSquares(*regression())


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


def test_paths_and_validation(ax):
    cv = jp.cross_validate(LOSS, jp.L1(), [1.0, 20, 5], folds=3)
    assert jp.plot.validation_curve(cv, ax) is ax
    close(ax.lines[0].get_xydata(), np.column_stack([cv.lams, cv.errors])[[0, 2, 1]])
    assert ax.lines[1].get_xdata()[0] == cv.lam
    ax.clear()
    jp.plot.coefficients(cv.path, ax, names=list("abcdefghijkl"))
    assert len(ax.lines) == np.any(cv.path.x, axis=0).sum()
    close(ax.lines[0].get_ydata(), cv.path.x[[0, 2, 1], ord(ax.lines[0].get_label()) - ord("a")])


def test_convergence_and_spread(ax):
    sol = jp.minimize(LOSS, jp.L1(), trace=True)
    assert jp.plot.convergence({"NPG": sol}, ax).lines[0].get_ydata()[-1] == sol.residual
    ax.clear()
    sols = jp.multistart(LOSS, jp.L1(), np.array([[0.0], [1], [np.nan]]) * np.ones(12), warn=False)
    assert sum(bar.get_height() for bar in jp.plot.spread(sols, ax).patches) == 2
    with pytest.raises(ValueError, match="trace=True"):
        jp.plot.convergence(sols, ax)


def test_the_performance_profile(ax):
    jp.plot.performance_profile({"a": [1, 4, np.inf], "b": [2, 1, 3]}, ax)
    close(ax.lines[0].get_xydata()[:3], [[1, 1 / 3], [2, 1 / 3], [4, 2 / 3]])
    close(ax.lines[1].get_xydata()[:3], [[1, 2 / 3], [2, 1], [4, 1]])


def test_the_plots_of_an_experiment():
    wells = jp.multistart(
        lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], None, [[-1.1], [0.9], [1], [1.1]]
    )
    close(jp.plot.minima(wells).lines[0].get_ydata(), [0.25, 0.75])
    times, chances = jp.plot.success({"NPG": (wells, 4.0)}, 0.0).lines[0].get_data()
    close(chances, 1 - 0.75 ** np.floor(times + 1e-9))
    grid = jp.plot.success_grid(np.eye(2)[:, :, None] * [1, 0], ("k", [1, 2]), ("lam", [0.1, 1]))
    close(grid.images[0].get_array(), np.eye(2) / 2)
