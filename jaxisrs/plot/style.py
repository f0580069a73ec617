"""The colors of all figures, and a user's name as a label."""

# Okabe and Ito's colors, which stay apart under each kind of color blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLACK, GRAY = "#000000", "#888888"
COLORS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)


def literal(name: object) -> str:
    """A user's name as a label. Matplotlib reads $…$ as math, and hides a label that starts with an underscore."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label
