"""The figure of `hpcsim threshold`: every batch of runs, and the interval that they give."""

from matplotlib.figure import Figure

from hpcsim.plots import estimates, style
from hpcsim.plots.estimates import Row
from hpcsim.stats.estimate import proportion


def figure(result: Row, log: bool = False) -> Figure:
    batches = result["batches"]
    shares = [proportion(batch["survived"], batch["runs"]).named("share") for batch in batches]
    values = estimates.column(batches, "value")
    drawn, (axes,) = style.new_figure()
    look = {"linestyle": "", "color": style.PALETTE[1], "ecolor": style.PALETTE[1] + "50"}
    estimates.error_bars(axes, values, shares, "share", **look)
    axes.axhline(result["level"], color=style.GREY, linewidth=0.7)
    if result["value"] is not None:
        axes.axvline(result["value"], color=style.PALETTE[0], linewidth=0.8)
        axes.axvspan(
            result["value_low"], result["value_high"], color=style.PALETTE[0], alpha=0.25, lw=0
        )
    axes.set(xlabel=estimates.short(result["key"]), ylabel="share of runs that persist")
    axes.set_title(style.plain(result["criterion"]), fontsize=9)
    if log:
        estimates.log_scale(axes, "x")
    return drawn
