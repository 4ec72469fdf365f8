"""`train` and the `Trainer`: the one loop of the sampling algorithms, with scores and saving."""

import inspect
import math
import os
import warnings
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcfr._util import clock
from torchcfr._util.display import progress_bar
from torchcfr._util.precision import plain_methods, plain_modes
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.state import Scores
from torchcfr.deep.algorithm import Algorithm, Architecture, seeded, tabulate
from torchcfr.deep.bridge import score_small
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.checkpoint import Checkpoint, content_of
from torchcfr.deep.environments import (
    Environment,
    OpenSpielEnvironment,
    infosets_in,
    open_environment,
)
from torchcfr.deep.environments.base import is_large
from torchcfr.deep.evaluation.matches import Match, exact_match_in, sampled_match
from torchcfr.deep.evaluation.players import as_player
from torchcfr.deep.evaluation.response import Bound, exploitability_bound
from torchcfr.deep.registry import as_algorithm
from torchcfr.engines.evaluate import score
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.games.limits import MAX_HISTORIES

CHEAP_SCORE = 100_000  # the sequences up to which a score costs less than an iteration
SCORING_SHARE = 0.25  # the most of a run's time that the scores of a larger game may take
SEQUENCES_PER_SECOND = 4e6  # a guess, until one score has been timed
LONGER = 10  # times the default iterations, for networks on a large game with exact scores


@plain_methods
class Trainer:
    """A run in progress, and its result so far.

    game: anything that `load_game` takes, or None for the OpenSpiel game that `start` stored.
    algo: a name or an algorithm; by default that of `start`, or else deep_pdcfr+.
    network: a module [n, features] -> [n, actions] to copy, or a function (inputs, outputs) that
        makes one.
    features: what networks read, in `python_game`'s rules, a listed game or OpenSpiel's states: a
        function (player, infoset) -> numbers, or for a listed game a tensor as in `Bridge`.
    seed: by default that of `start`, or else 0.
    device: where the networks and the buffers are.
    start: the path of a saved run to continue.
    max_histories: a larger game is not listed. It has exact scores only if `load_game` builds it
        from its rules.

    >>> trainer = Trainer("kuhn", "deep_cfr")
    >>> trainer.step(2)
    >>> trainer.iterations, trainer.episodes
    (2, 40000)
    """

    def __init__(
        self,
        game: Any,
        algo: str | Algorithm | None = None,
        *,
        network: Architecture | None = None,
        features: Any = None,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        start: str | os.PathLike[str] | None = None,
        max_histories: int | None = MAX_HISTORIES,
    ) -> None:
        self.group = ProcessGroup(device)
        saved = None if start is None else Checkpoint.load(start, self.group.device)
        algo = saved.algorithm(algo) if saved else as_algorithm(algo or "deep_pdcfr+")
        self.seed = check_count("seed", (saved.seed if saved else 0) if seed is None else seed)
        if saved:
            saved.check_algorithm(algo, ["name"])
        source = saved.stored_game() if saved and game is None else game
        self._open = partial(
            open_environment, source, max_histories=max_histories, features=features
        )
        self._opened: dict[bool | None, Environment] = {}  # for `_environment`
        env = self._open(algo.needs_features)
        if saved and game is None:
            env.name = saved.game
        self._env = saved.environment(env) if saved else env
        self.algo = algo.for_game(self._env, saved.algo if saved else None)
        if saved:
            saved.check_algorithm(self.algo)
        check_count("episodes, which the processes share,", self.algo.episodes, self.group.size)
        with seeded(np.random.default_rng(self.seed), self.group.device):
            self._learner = self.algo.make_learner(self._env, self.group, network)
        self._own_network = network is not None
        self._in_sync = self.group.size == 1  # whether all processes have the same weights and seed
        self.iterations = self.episodes = 0
        self._target: float | None = None
        self._scored: tuple[int, int, Scores] | None = None  # after an iteration, of a weights hash
        self.seconds = 0.0  # spent sampling and learning
        self.losses: dict[str, float] = {}  # of each network, at its last step
        if saved:
            self._restore(saved)
        self.scoring_budget = ScoringBudget(self.seconds)

    @property
    def name(self) -> str:
        """The name of the game."""
        return self._env.name

    @property
    def game(self) -> Game | None:
        """The game in sequence form; None if it is too large for exact scores."""
        return self._env.game if self._env.exact else None

    @property
    def num_players(self) -> int:
        return self._env.num_players

    @property
    def networks(self) -> dict[str, nn.Module]:
        """The networks by name. "policy0" gives the logits of the first player's average policy."""
        return {name: model.network for name, model in self._learner.models.items()}

    @property
    def policy(self) -> Policy:
        """The answer: the average policy at every infoset."""
        return tabulate(self._learner, self._learner.average)

    @property
    def current_policy(self) -> Policy:
        """The policy that the next episodes follow, at every infoset."""
        return tabulate(self._learner, self._learner.current)

    @property
    def exploitability(self) -> torch.Tensor:
        """The exact exploitability of `policy`."""
        return self.scores().exploitability

    @property
    def converged(self) -> torch.Tensor | None:
        """Whether the last `run` met its target; None if it had none."""
        return None if self._target is None else self.exploitability <= self._target

    def scores(self) -> Scores:
        """The exact value and exploitability of `policy`."""
        game, learner = self._env.game, self._learner  # a game without exact scores refuses
        if not self.scores_are_slow:
            return score_small(self.policy)
        if scores := self._fresh_scores():
            return scores
        with self.scoring_budget.timing():
            if chunked := self._env.chunked_play(learner, learner.average):
                scores = chunked.scores()
            else:
                scores = score(game, tabulate(learner, learner.average, for_scoring=True))
        self._scored = self.iterations, learner.weights_hash(), scores
        return scores

    @property
    def scores_are_slow(self) -> bool:
        """Whether a score costs more than an iteration, so that `scoring_budget` rations them."""
        return self.game is None or sum(self.game.payoff.shape) > CHEAP_SCORE

    @property
    def can_score(self) -> bool:
        """Whether asking for `scores` now keeps scoring within a quarter of the run's time.

        In a game of at most 100,000 sequences, this is always true.
        """
        if not self.scores_are_slow or self._fresh_scores():
            return True
        if chunked := self._env.chunked_play(self._learner, self._learner.average):
            return self.scoring_budget.allows(self.seconds, chunked.seconds)
        bridge = self._env.bridge
        if bridge.is_large:
            _ = bridge.relevant  # computed once, so it must not count in the time of a score
        guess = sum(bridge.game.payoff.shape) / SEQUENCES_PER_SECOND
        return self.scoring_budget.allows(self.seconds, guess)

    def default_iterations(self) -> int:
        """How long `run` goes on when it is given no limit."""
        longer = self.networks and self._env.exact and is_large(self._env)
        return self.algo.iterations * (LONGER if longer else 1)

    def step(self, iterations: int = 1) -> None:
        """Run this many more iterations."""
        end = self.iterations + check_count("iterations", iterations)
        while self.iterations < end:
            self._advance(end - self.iterations)

    def run(
        self,
        iterations: int | None = None,
        target: float | None = None,
        *,
        time_limit: float | None = None,
        stops: Sequence[int] | None = None,
    ) -> Iterator[int]:
        """Iterate as `train` does, and yield the count after each iteration.

        iterations, target, time_limit: as in `train`. Without `iterations`, the run goes to the
            `time_limit`, or else for the algorithm's default number.
        stops: ascending counts. With them, quick iterations between two stops may not yield.
        """
        seconds = math.inf if time_limit is None else check_amount("time_limit", time_limit)
        if iterations is None:
            end = self.default_iterations() if time_limit is None else math.inf
        else:
            end = check_count("iterations", iterations)
        if target is not None:
            target = check_amount("target", target)
            _ = self._env.game  # a game without exact scores refuses
        self._target = target
        return self._run(end, target, clock.now() + seconds, stops)

    def match(
        self, opponent: Any = None, episodes: int | None = None, *, output: str = "logits"
    ) -> Match:
        """What the average policy earns against `opponent`, as in `deep.match`.

        opponent: anything that `deep.match` takes. By default uniform play, for 2,000 episodes.
        episodes, output: as in `deep.match`.
        """
        if episodes is None and isinstance(opponent, Real):  # `match(1000)` gives the episodes
            opponent, episodes = None, check_count("episodes", opponent, 4)
        players = [as_player(self, output), as_player(opponent, output)]
        if opponent is None:
            episodes = 2000 if episodes is None else episodes
        elif episodes is None and (exact := exact_match_in(self._env, players)):
            return exact
        generator = np.random.default_rng([self.seed, self.iterations, 2])
        return sampled_match(self._environment, players, episodes, generator)

    def exploitability_bound(self, **options: Any) -> Bound:
        """`deep.exploitability_bound` of the average policy, with the same options."""
        options = {"seed": self.seed} | options
        return exploitability_bound(self._environment(None), self, **options)

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """The average policy at an OpenSpiel `state`, so that OpenSpiel takes this as a policy.

        player_id: ignored; the policy is that of the player who acts.
        """
        if not hasattr(state, "get_game"):
            raise InputError("Give an OpenSpiel state. For an infoset's name, use policy[name].")
        env = self._env
        if str(state.get_game()) != env.identity or state.current_player() < 0:
            raise InputError(f"Give a state of {self.name} at which a player acts.")
        twin = OpenSpielEnvironment(env.name, state.get_game(), False)
        infosets = infosets_in(env, twin, twin.follow([state]))
        shares = self._learner.strategy(self._learner.average, infosets)[0]
        return {action: float(shares[action]) for action in state.legal_actions()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path` all that `start=` needs. Of several processes, only the first writes."""
        if self.group.rank == 0:
            Checkpoint(
                game=self.name,
                identity=self._env.identity,
                algo=self.algo,
                own_network=self._own_network,
                seed=self.seed,
                iterations=self.iterations,
                episodes=self.episodes,
                seconds=self.seconds,
                losses=self.losses,
                state=self._learner.state(),
                content=content_of(self._env),
            ).save(path)

    @plain_modes
    def _advance(self, most: int) -> None:
        """One iteration, or up to `most` if they are quick."""
        began, before = clock.now(), self.iterations
        if not self._in_sync:
            self._learner.broadcast_weights()
            self.seed, self._in_sync = self.group.first(self.seed), True
        self.iterations, losses = self._learner.iterate(before + 1, most, self.seed)
        self.losses = self.losses | losses
        self.episodes += (self.iterations - before) * self.num_players * self.algo.episodes
        self.seconds += clock.now() - began

    def _run(
        self, iterations: float, target: float | None, deadline: float, stops: Sequence[int] | None
    ) -> Iterator[int]:
        while not self.group.any(
            self.iterations >= iterations
            or clock.now() >= deadline
            or (target is not None and self._meets(target))
        ):
            stop: float = (t := self.iterations) + 1
            if stops is not None and target is None:  # to the next stop, but at most doubling t
                stop = min(iterations, 2 * t + 1, *stops[bisect(stops, t) :][:1])
            self._advance(int(stop - t))
            try:
                yield self.iterations
            except GeneratorExit:  # one process that leaves the loop ends it for all
                self.group.any(True)
                raise

    def _environment(self, tensors: bool | None) -> Environment:
        """The environment of a match or a bound, which is opened again if it lacks `tensors`."""
        if self._env.num_features or tensors is False:
            return self._env
        if tensors not in self._opened:
            self._opened[tensors] = self._open(tensors, purpose="evaluate")
        return self._opened[tensors]

    def _meets(self, target: float) -> bool:
        """Where scores are slow, only the first process takes them, and only within the budget."""
        if self.scores_are_slow and not (self.group.rank == 0 and self.can_score):
            return False
        return bool(self.exploitability <= target)

    def _restore(self, saved: Checkpoint) -> None:
        if saved.own_network and not self._own_network:
            raise InputError("The saved run has a network of your own. Pass that network again.")
        self._learner.restore(saved.state, saved.iterations)
        self.iterations, self.episodes = saved.iterations, saved.episodes
        self.seconds, self.losses = saved.seconds, saved.losses

    def _fresh_scores(self) -> Scores | None:
        """The last slow scores, unless the policy may have changed since."""
        if self._scored is None:
            return None
        t, weights, scores = self._scored
        return scores if t == self.iterations and weights == self._learner.weights_hash() else None

    def __repr__(self) -> str:
        cheap = self._env.exact and (
            self._fresh_scores() or (self._env.listed and not self.scores_are_slow)
        )
        score = f", exploitability={self.exploitability.item():.3g}" if cheap else ""
        counts = f"{self.iterations:,} iterations, {self.episodes:,} episodes"
        return f"Trainer({self.name}, {self.algo.name}, {counts}{score})"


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
    """Run a sampling algorithm until the first of its limits, and return the `Trainer`.

    game, algo, options: as in `Trainer`.
    iterations: in all, also when resuming. By default the algorithm's own, or with a `time_limit`
        as many as fit.
    target: stop at this exploitability, and warn if it is missed.
    time_limit: stop after this many seconds.
    callback: a function that gets the trainer after each iteration.
    progress: whether to show a bar.

    >>> trainer = train("kuhn", "deep_cfr", iterations=5)
    >>> trainer.exploitability.item() < 0.2
    True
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


class ScoringBudget:
    """Keeps the time of slow scores within `SCORING_SHARE` of a run.

    trained: the seconds of training so far, here and in `allows`.
    """

    def __init__(self, trained: float) -> None:
        self._start = trained
        self._spent = self._last = 0.0  # the seconds of all scores, and of the last one

    def allows(self, trained: float, guess: float) -> bool:
        """Whether there is time for a score now, and another at the end.

        A score is taken to last as long as the one before, or the first for `guess` seconds.
        """
        needed = self._spent + 2 * (self._last or guess)
        return needed * (1 - SCORING_SHARE) <= SCORING_SHARE * (trained - self._start)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Count the block as one score. Of nested blocks, only the outermost counts."""
        began, spent = clock.now(), self._spent
        yield
        self._last = clock.now() - began
        self._spent = spent + self._last
