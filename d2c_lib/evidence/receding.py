"""What the records say about MPC on the control suite. `runs` is `results.table("mpc")`."""

import pandas as pd

from d2c_lib.evidence import speed
from d2c_lib.tasks.suite import RECIPES

# Mean returns of three seeds, after so many environment steps. They are from the folder `results`
# of github.com/nicklashansen/tdmpc2, which goes with Hansen, Su and Wang, "TD-MPC2" (2024).
RIVALS = "SAC, 0.1M", "SAC, 1M", "TD-MPC2, 1M"
PUBLISHED = {
    "walker-walk": (708, 957, 980),
    "walker-run": (340, 635, 842),
    "cheetah-run": (310, 730, 844),
    "cartpole-swingup": (835, 839, 876),
    "hopper-stand": (2, 302, 954),
}


def beside_rl(runs: pd.DataFrame) -> list[dict]:
    """MPC's mean and worst return on each task, and the published returns of RL."""
    return [
        {"task": name, "MPC": own["return"].mean(), "its worst": own["return"].min()}
        | dict(zip(RIVALS, PUBLISHED[str(name)], strict=True))
        for name, own in runs.groupby("system")
    ]


def spending(runs: pd.DataFrame) -> list[dict]:
    """What one episode of each task takes."""
    return [
        {
            "task": name,
            "episodes": len(own),
            "look-ahead (s)": RECIPES[str(name)].horizon * own.period.mean(),
            "model steps (M)": own.run_steps.mean() / 1e6,
            "CPU time (s)": own.cpu_seconds.mean(),
            "episode (s)": own.episode_seconds.mean(),
        }
        for name, own in runs.groupby("system")
    ]


def gaps(runs: pd.DataFrame, rival: str) -> dict[str, float]:
    """How far MPC's mean return lies below that of `rival` after a million steps."""
    return {row["task"]: row[f"{rival}, 1M"] - row["MPC"] for row in beside_rl(runs)}


def real_time() -> str:
    """A sentence on whether the timed episode kept up with the clock."""
    timed = speed.recorded("benchmark-realtime")
    return (
        f"On {timed.parameters['threads']} threads, its {timed.summary['episode_seconds']:.0f} s "
        f"took {timed.seconds:.1f} s, and {timed.summary['late']:.0%} of the plans took longer "
        "than the time between two controls."
    )
