"""A minimizer driven one update at a time, with regrets and predictions from anywhere.

Shapes: S a player's sequences in treeplex order, `...` the batch of the game and hyperparameters.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.precision import plain_methods
from torchcfr.core.certificate import Certificate
from torchcfr.core.policy import Policy
from torchcfr.core.state import Pair, State
from torchcfr.engines import Task
from torchcfr.engines.eager import (
    TorchEngine,
    find_regrets,
    sides_of,
    update,
    update_locally,
    with_sides,
)
from torchcfr.engines.local import Updater
from torchcfr.errors import InputError, check_count, common_batch
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer, as_minimizer, positive
from torchcfr.results.solution import Solution
from torchcfr.solver.answer import Answer, Scorer, add_to_joint, best_so_far, has_best, has_joint
from torchcfr.solver.schedule import Coefficients
from torchcfr.solver.starts import first_state


@plain_methods
class Stepper:
    """An iteration is an `update` of each player in turn. Autograd records every update.

    game, algo: as `solve` takes them.
    horizon: the number of iterations to come, for a minimizer whose schedule depends on it.
    """

    def __init__(
        self, game: Any, algo: str | Minimizer = "pdcfr+", *, horizon: int | None = None
    ) -> None:
        self.game, self.algo = load_game(game), as_minimizer(algo)
        if horizon is not None:
            self.algo = self.algo.planned(check_count("horizon", horizon, least=1))
        elif self.algo.planned(1) is not self.algo:
            raise InputError(f"{self.algo.name} must know the length of the run. Give horizon.")
        batch = common_batch({"game": self.game.batch_shape, "algo": self.algo.batch_shape})
        self.state = first_state(self.game, self.algo, batch, None)
        self._coefficients = Coefficients(self.algo, self.game, batch)
        task = Task(self.game, self.algo, batch)
        if task.local and task.local.stages > 1:
            raise InputError(f"{self.algo.name} updates several times an iteration. Use a Solver.")
        self._engine = TorchEngine(task)
        self._updater = Updater(task) if task.by_infoset else None
        self._turn = 0
        self._faced = sides_of(self.game.treeplexes, self.state)

    @property
    def iterations(self) -> int:
        return self.state.t

    @property
    def current_policy(self) -> Policy:
        """The strategies that the next update's regrets should be about."""
        return Policy(self.game, tuple(side.paths[0] for side in self._faced))

    def regrets(self, player: int) -> Tensor:
        """[..., S] the exact instantaneous regrets of `player` under `current_policy`."""
        player = self.game.check_player(player)
        utility = self.game.payoff.utility(player, [side.paths[-1] for side in self._faced])
        return find_regrets(self.game.treeplexes[player], utility, self._faced[player])

    def update(
        self, player: int, regrets: Tensor | None = None, prediction: Tensor | None = None
    ) -> None:
        """Take in `player`'s instantaneous `regrets` [..., S]; by default the exact ones.

        With a `prediction` [..., S] of the next ones, the player plays the positive part of the
        cumulative regret that it would hold if they came true, in place of the minimizer's choice.
        """
        if player != self._turn:
            raise InputError(f"It is player {self._turn}'s turn. Update the players in turn.")
        treeplexes, algo, t = self.game.treeplexes, self.algo, self.iterations
        treeplex, sides = treeplexes[player], sides_of(treeplexes, self.state)
        if regrets is None and self._updater:
            faced = [*self._faced[:player], sides[player], *self._faced[player + 1 :]]
            side = update_locally(self._updater, self.game.payoff, faced, player, 0, self._row(t))
        else:
            instant = self.regrets(player) if regrets is None else self._checked("regrets", regrets)
            side = update(treeplex, algo, sides[player], instant, self._row(t))
        if prediction is not None:
            guess, row = self._checked("prediction", prediction), self._row(t + 1)
            foreseen = update(treeplex, algo, side._replace(regret=side.regret.clone()), guess, row)
            side = side._replace(paths=[treeplex.play(positive(foreseen.regret))])
        sides[player], last = side, player == len(sides) - 1
        state = self.state
        if player == 0 and has_joint(self.game, algo):
            state = add_to_joint(self.game, state, self._row(t)[0, ..., 0], None)
        state = with_sides(state, sides, int(last))
        if last and state.t == algo.next_review(t):
            state = algo.review(state, self._engine)
            state = self._answer(state)[0] if has_best(self.game, algo) else state
        if last or algo.alternating:
            self._faced = sides_of(treeplexes, state)
        self.state, self._turn = state, (player + 1) % len(sides)

    def solution(self) -> Solution:
        """The result so far, scored exactly."""
        if self._turn:
            raise InputError(f"An iteration is half done. Update player {self._turn} first.")
        self.state, weights = self._answer(self.state)
        certificate = Certificate(self.game)
        played = TorchEngine(
            Task(certificate.game.to(dtype=self.game.dtype), self.algo, self._engine.batch)
        )
        answer = Answer(Scorer(played, certificate), weights, played.score(weights))
        return answer.solution(self.game, self.algo, self.state, "torch", 0.0)

    def _answer(self, state: State) -> tuple[State, Pair]:
        found = self.algo.answer(state, self._engine)
        if has_best(self.game, self.algo):
            best, found = best_so_far(state, found, self._engine)
            state = replace(state, memory={**state.memory, **best})
        return state, found[0]

    def _row(self, t: int) -> Tensor:
        """[K, ..., 1] the averaging factor and the coefficients of iteration t + 1."""
        return self._coefficients.after(t, 1, self.state.memory)[0, ..., None]

    def _checked(self, name: str, values: Any) -> Tensor:
        held = self.state.regret[self._turn]
        if not isinstance(values, Tensor) or values.shape not in (held.shape, held.shape[-1:]):
            raise InputError(
                f"{name} of player {self._turn} must be a tensor {list(held.shape)}, with a number "
                "for each sequence. Bridge.to_sequences makes one from a network's outputs."
            )
        if not torch.isfinite(values).all():
            raise InputError(f"{name} of player {self._turn} hold NaN or infinity. Check them.")
        return values.to(held)
