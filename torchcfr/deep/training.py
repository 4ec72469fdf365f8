"""Running a sampling algorithm on a game to its end."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from torchcfr._util.display import progress_bar
from torchcfr.deep.algorithms import Algorithm
from torchcfr.deep.trainer import Trainer
from torchcfr.errors import InputError, check_count, unknown


def train(
    game: Any,
    algo: str | Algorithm | None = None,
    iterations: int | None = None,
    target: float | None = None,
    *,
    time_limit: float | None = None,
    callback: Callable[[Trainer], object] | None = None,
    progress: bool = False,
    **options: Any,
) -> Trainer:
    """Run `algo` for `iterations` in all, or to a `target` exploitability, or `time_limit` seconds.

    `callback` gets the trainer after each iteration, and `progress` shows a bar. The `options` are
    those of `Trainer`.
    """
    known = inspect.unwrap(Trainer.__init__).__kwdefaults__ or {}
    for key in options.keys() - set(known):
        error = unknown("option", key, known)
        raise InputError(f"{error} Hyperparameters go to the algorithm: DeepCFR(episodes=1000).")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the trainer, not {callback!r}.")
    trainer = Trainer(game, algo, **options)
    counts = trainer.run(iterations, target, time_limit=time_limit, stops=None if callback else ())
    total = None if iterations is None else check_count("iterations", iterations)
    shown = {"initial": trainer.iterations, "unit_scale": False, "disable": not progress}
    with progress_bar(trainer.algo.name, total, **shown) as bar:
        for t in counts:
            bar.update(t - bar.n)
            if callback:
                callback(trainer)
    if trainer.converged is not None and not trainer.converged:
        warnings.warn(
            f"{trainer.algo.name} missed the target of {target:g} on {trainer.name}: after "
            f"{trainer.iterations:,} iterations the exploitability is {trainer.exploitability:.3g}."
            " Raise iterations, episodes or time_limit, or use torchcfr.solve with algo=auto.",
            RuntimeWarning,
            stacklevel=2,
        )
    return trainer
