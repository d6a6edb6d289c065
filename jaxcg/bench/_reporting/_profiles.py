"""Performance profiles (Dolan and Moré 2002)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcg.bench._reporting import _costs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _ratios(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    costs = _costs.comparable(table, metric)
    # A cost of 0 would make every rival's ratio infinite, which means failure. It counts as one unit instead.
    positive = costs.to_numpy()[costs.to_numpy() > 0]
    unit = positive.min(initial=1.0)
    costs = costs.clip(lower=unit)
    return costs.div(costs.min(axis=1), axis=0).fillna(np.inf)


def performance_profile(table: pd.DataFrame, metric: str = "nfev") -> pd.DataFrame:
    """The share of all problems that each method solves within a factor τ of the cheapest method.

    A problem that nobody solves still counts. `metric` is nit, nfev, njev or time. The result has a column
    a method, and a row for every τ at which some curve steps up.
    """
    ratios = _ratios(table, metric)
    tau = np.unique(np.append(ratios.to_numpy(), 1.0))
    tau = tau[np.isfinite(tau)]
    shares = {method: np.searchsorted(np.sort(ratios[method]), tau, "right") / len(ratios) for method in ratios}
    return pd.DataFrame(shares, pd.Index(tau, name="tau"))


def summary(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    """A profile in a few numbers."""
    ratios = _ratios(table, metric)
    solved = _costs.solved(table, np.isfinite(ratios))
    common = ratios[np.isfinite(ratios).all(axis=1)]
    return pd.DataFrame(
        {
            f"solved of {len(solved)}": solved.sum(),
            "cheapest": (ratios == 1).sum(),
            "within 2x": (ratios <= 2).sum(),
            f"mean ratio on the {len(common)} all solve": [
                f"{np.exp(np.log(common[method]).mean()):.3f}" if len(common) else "-" for method in ratios
            ],
        }
    )


def plot_profile(
    table: pd.DataFrame, metric: str = "nfev", *, ax: "Axes | None" = None, math_labels: bool = False
) -> "Figure":
    """Draw `performance_profile`, on `ax` if given, and return the figure. `math_labels` is as in `compare`."""
    from matplotlib import ticker

    from jaxcg.bench._reporting import _figures, _mathematics

    profile = performance_profile(table, metric)
    figure, ax = _figures.canvas(ax)
    # The curves run on past the last step, so that the share solved can be read at the right edge.
    end = max(2.0, profile.index[-1] ** 1.06)
    tau = np.append(profile.index, end)
    lines = [
        ax.step(tau, np.append(shares, shares.iloc[-1]), where="post", **_figures.style(i))[0]
        for i, (_, shares) in enumerate(profile.items())
    ]
    ax.set_xscale("log", base=2)
    if end <= 4:
        ax.xaxis.set_major_locator(ticker.MultipleLocator(0.25 if end <= 2.5 else 0.5))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set(xlim=(1, end), ylim=(0, 1.02), ylabel="share solved within τ times the best")
    ax.set_xlabel(f"τ ({_costs.METRICS[_costs.metric_in(table, metric)]})")
    with _mathematics.within(profile if math_labels else ()):
        _figures.legend(ax, lines, list(profile), "lower right")
    return figure
