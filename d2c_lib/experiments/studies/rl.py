"""PPO, DDPG, TD3 and SAC on each system, trained without noise, and DDPG as the paper set it."""

from collections.abc import Iterator
from pathlib import Path

from d2c_lib import TASKS
from d2c_lib.experiments import batch, results
from d2c_lib.experiments.protocol import SMALL
from d2c_lib.experiments.studies import Run
from d2c_lib.experiments.studies._learning import ACTOR, TUNED, as_the_paper, compute, tuned

__all__ = ["compute", "record", "runs"]


def runs(profile: str) -> Iterator[Run]:
    for system in SMALL if profile == "quick" else TASKS:
        for method in ["ppo"] if system == "material" else ["ppo", "ddpg", "td3", "sac"]:
            book = 5 if method == "ppo" and system != "material" else 3
            for seed in range({"quick": 1, "book": book, "paper": 5}[profile]):
                yield tuned(profile, system, method, variant=TUNED, seed=seed)
        for seed in range({"quick": 1, "book": 4 if system in SMALL else 1, "paper": 4}[profile]):
            yield as_the_paper(profile, system, seed=seed)


def record(source: Path, target: Path) -> None:
    """Keep the best PPO actor on each system, and each method's on the small ones."""
    best = {}
    for result in sorted(results.load("rl", target), key=lambda r: -(r.summary["cost"] or 1e300)):
        run = Run(**result.parameters)
        if run.method == "ppo" or run.system in SMALL:
            best[f"{run.system}-{run.method}" + "-paper" * (run.variant != TUNED)] = run
    for name, run in best.items():
        if (kept := batch.path_of(run, source, ACTOR)).exists():  # or else it was recorded earlier
            batch.write(target / "actors" / f"{name}.npz", kept.read_bytes())
