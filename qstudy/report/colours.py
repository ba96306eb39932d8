"""The report's colours."""

import colorsys

INK, GREY = "#1f2933", "#8a94a0"
REGRET, NO_REGRET = "#a50f15", "#f1f2f4"
# The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#c9bd12", "#4b4453")
_GOLDEN_TURN = 0.381966


def colour(index: int) -> str:
    """Return the colour of the `index`-th line or action."""
    if index < len(_PALETTE):
        return _PALETTE[index]
    channels = colorsys.hls_to_rgb(index * _GOLDEN_TURN % 1, 0.35 + 0.15 * (index % 3), 0.6)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)
