"""The charts that the experiment chapters share."""

import numpy as np
import pandas as pd

from d2c_lib.display import Figure, figure
from d2c_lib.evidence.comparisons import best
from d2c_lib.evidence.records import AWARE, MEASURES, NAMES

COLOURS = {AWARE: "#009e73", "best RL": "#b2182b", "PPO in noise": "#e69f00"}


def labelled(fig: Figure) -> Figure:
    """Write each name beside the end of its last line, in place of a legend. y is logarithmic."""
    ends = {}
    for line in fig.data:
        x = np.log10(line.x) if fig.layout.xaxis.type == "log" else line.x
        for point in zip(np.log10(line.y), x, strict=True):
            if np.isfinite(point).all():
                ends[line.name] = *point, line.line.color
    heights = fig.layout.yaxis.range or np.log10(np.hstack([line.y for line in fig.data]))
    gap = (np.nanmax(heights) - np.nanmin(heights)) * 17 / (fig.layout.height - 80)
    free = -np.inf  # the lowest height that no label has taken
    for name, (y, x, color) in sorted(ends.items(), key=lambda item: item[1]):
        free = max(y, free) + gap
        place = {"x": x, "y": free - gap, "xanchor": "left", "xshift": 3}
        fig.add_annotation(place, text=name, font={"color": color, "size": 12}, showarrow=False)
    return fig.update_layout(showlegend=False)


def against_noise(
    sides: dict[str, pd.DataFrame], system: str, measure: str = "cost", height: int = 300
) -> Figure:
    """Each side's best median. A line ends where half of the episodes diverge."""
    title = f"{NAMES[system].capitalize()}: {MEASURES[measure]}"
    fig = figure("noise (%)", "", title=title, logy=True, height=height)
    for name, rows in sides.items():
        own = best(rows[rows.system == system], measure)
        values = own[measure].replace(np.inf, np.nan)
        fig.line(100 * own.level, values, name, color=COLOURS.get(name), markers=True)
    return labelled(fig).update_xaxes(tickvals=[0, 50, 100])
