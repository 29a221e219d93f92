"""Executing runs with papermill, on local cores or on a Dask cluster.

A worker runs the notebook in a scratch folder and sends back bytes. Only the caller writes to the
output folder, atomically and the result file last. So workers need no shared file system, and a
run is finished exactly when its result file exists, whoever is killed and whenever.

The scratch folder lies in the output folder, and stays there until its run has succeeded. So a long
run that is started again finds its checkpoint, if the new worker sees the same files as the old.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from d2c_lib.experiments.studies import Result, Run, module
from d2c_lib.files import atomic_write

__all__ = ["Outcome", "execute", "is_finished", "record", "run_all"]

RESULT = "result.json"
NOTEBOOK = "run.ipynb"
FAILED = "failed-run.ipynb"
UNFINISHED = "unfinished"  # in a study's folder: its runs' scratch folders
# One thread a run, as in the paper: runs then share the cores without slowing each other.
THREAD_LIMITS = ("D2C_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
CONNECT_SECONDS = 10
POLL_SECONDS = 0.5


@dataclass
class Outcome:
    """What a worker sends back."""

    run: Run
    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None


def path_of(run: Run, folder: Path, file: str = RESULT) -> Path:
    """Where one of a run's files is kept. Notebooks and a study's own files go in a subfolder."""
    study = folder / run.study
    return study / f"{run.name}.json" if file == RESULT else study / run.name / Path(file).name


def is_finished(run: Run, folder: Path) -> bool:
    """Whether `folder` holds this run's result. A result made otherwise is never taken for it."""
    path = path_of(run, folder)
    if not path.exists():
        return False
    if Result.load(path).parameters != run.parameters:
        raise ValueError(
            f"{path} was made with other settings; choose another --output, or --force to redo it"
        )
    return True


def execute(run: Run, folder: Path | None = None) -> Outcome:
    """Execute the run notebook in a fresh kernel. A failure is returned, not raised.

    With an output `folder`, the files of a run that fails or is killed wait there for its next try.
    """
    import papermill

    with _scratch(run, folder) as scratch:
        outcome = Outcome(run)
        try:
            papermill.execute_notebook(
                Path(__file__).with_name(NOTEBOOK),
                scratch / NOTEBOOK,
                parameters=run.parameters | {"folder": str(scratch)},
                progress_bar=False,
                request_save_on_cell_execute=False,
                start_timeout=600,  # a busy node can be slow to start Python
                kernel_manager_class=_kernel_manager(),
            )
        except papermill.PapermillExecutionError as error:
            outcome.error = f"{error.ename}: {error.evalue}"
        except Exception as error:  # the kernel died, say for want of memory
            outcome.error = f"{type(error).__name__}: {error}"
        # papermill takes sys.exit(0) for a success.
        if not outcome.error and not (scratch / RESULT).exists():
            outcome.error = "the run ended without a result: did the study call sys.exit?"
        kept = [scratch / NOTEBOOK] if outcome.error else scratch.iterdir()
        outcome.files = {p.name: p.read_bytes() for p in kept if p.is_file()}
        if not outcome.error:
            shutil.rmtree(scratch, ignore_errors=True)
    return outcome


@contextmanager
def _scratch(run: Run, folder: Path | None) -> Iterator[Path]:
    """A folder for this run with these settings alone; a passing one if `folder` is not there."""
    if folder is None or not os.access(folder, os.W_OK):
        with tempfile.TemporaryDirectory(prefix="d2c-run-", ignore_cleanup_errors=True) as passing:
            yield Path(passing)
        return
    digest = hashlib.sha256(json.dumps(run.parameters, sort_keys=True).encode()).hexdigest()
    scratch = folder / run.study / UNFINISHED / f"{run.name}-{digest[:8]}"
    scratch.mkdir(parents=True, exist_ok=True)
    for stale in scratch / RESULT, *scratch.glob(".*.partial"):
        stale.unlink(missing_ok=True)
    yield scratch


def run_all(
    runs: Sequence[Run], folder: Path, workers: int = 1, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Execute `runs` in order, and yield each outcome once its files are safe in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    job = partial(execute, folder=folder.resolve())
    # Threads are enough, as each only waits for its kernel. These ones do not hold up Ctrl-C,
    # and a kernel exits when its parent does.
    with ThreadPool(workers) as pool:
        done = _on_cluster(job, runs, scheduler) if scheduler else pool.imap_unordered(job, runs)
        for outcome in done:
            failed = path_of(outcome.run, folder, FAILED)
            failed.unlink(missing_ok=True)
            for name in sorted(outcome.files, key=lambda name: name == RESULT):
                # A failure sends only its notebook, and an earlier success keeps its own.
                path = failed if outcome.error else path_of(outcome.run, folder, name)
                write(path, outcome.files[name])
            yield outcome


def record(runs: Sequence[Run], folder: Path, target: Path) -> None:
    """Copy the finished runs' results, and the files their studies pick, from `folder`."""
    finished = [run for run in runs if is_finished(run, folder)]
    for run in finished:
        write(path_of(run, target), path_of(run, folder).read_bytes())
    for study in {run.study for run in finished}:
        if pick := getattr(module(study), "record", None):
            pick(folder, target)


def write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)


def _on_cluster(job: partial, runs: Sequence[Run], scheduler: str) -> Iterator[Outcome]:
    from distributed import Client, as_completed

    with Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False) as client:
        pending = {
            client.submit(job, run, pure=False, priority=-place): run
            for place, run in enumerate(runs)
        }
        finished = as_completed(list(pending), loop=client.loop)
        had_workers = True
        while pending:
            if not finished.has_ready():
                # Not an error: a cluster's jobs may sit in its queue for hours.
                workers = client.scheduler_info().get("workers")
                if had_workers and not workers:
                    warnings.warn(f"{scheduler} has no workers; waiting for one", stacklevel=1)
                had_workers = bool(workers)
                time.sleep(POLL_SECONDS)
                continue
            future = next(finished)
            run = pending.pop(future)
            try:
                yield future.result()
            except Exception as error:  # Dask has given up on it, or the scheduler has gone
                yield Outcome(run, error=f"{type(error).__name__}: {error}")
            future.release()


def _kernel_manager() -> type:
    """Starts this very Python, whichever kernel the user has registered as "python3"."""
    from jupyter_client.kernelspec import KernelSpec
    from jupyter_client.manager import AsyncKernelManager

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            launcher = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
            return KernelSpec(argv=launcher, language="python")

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            env = os.environ | dict.fromkeys(THREAD_LIMITS, "1")
            # The notebook holds all that a run prints; an echo would garble the command's output.
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            await super().start_kernel(**options | quiet | {"env": env})

    return Manager
