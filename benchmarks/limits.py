"""What counts as solving each task: the most that its cost and its terminal error may be."""

LIMITS = {
    "pendulum": (188.2, 0.01),
    "cartpole": (254, 0.03),
    "swimmer3": (1980, 0.02),
    "swimmer6": (560, 0.01),
    "fish": (1290, 0.01),
    "material": (20900, 0.02),
}
