"""A minimizer driven one update at a time, with regrets and predictions from anywhere.

Shapes: S a player's sequences in treeplex order, `...` the batch of the game and hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcfr.core.policy import Policy
from torchcfr.engines.eager import TorchEngine
from torchcfr.errors import InputError, check_count, common_batch
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer, as_minimizer, positive
from torchcfr.results.solution import Solution
from torchcfr.solver.schedule import Coefficients
from torchcfr.solver.starts import first_state

T = TypeVar("T")


class Stepper:
    """An iteration is `update(0, ...)` and then `update(1, ...)`. Autograd records every update.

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
        self._judge = TorchEngine(self.game, self.algo, batch)
        self._turn = 0
        self._faced = self.state.strategy

    @property
    def iterations(self) -> int:
        return self.state.t

    @property
    def current_policy(self) -> Policy:
        """The strategies that the next update's regrets should be about."""
        return Policy(self.game, self._faced)

    def regrets(self, player: int) -> Tensor:
        """[..., S] the exact instantaneous regrets of `player` under `current_policy`."""
        if player not in (0, 1):
            raise InputError(f"player must be 0 or 1, not {player!r}.")
        mine, theirs = self.game.treeplexes[player], self.game.treeplexes[1 - player]
        utility = self.game.payoff.utility(player, theirs.reach(self._faced[1 - player]))
        return mine.regrets(mine.action_values(utility, self._faced[player]), self._faced[player])

    def update(
        self, player: int, regrets: Tensor | None = None, prediction: Tensor | None = None
    ) -> None:
        """Take in `player`'s instantaneous `regrets` [..., S]; by default the exact ones.

        With a `prediction` [..., S] of the next ones, the player plays the positive part of the
        cumulative regret that it would hold if they came true, in place of the minimizer's choice.
        """
        if player != self._turn:
            raise InputError(f"It is player {self._turn}'s turn. Update 0 and 1 alternately.")
        state, treeplex = self.state, self.game.treeplexes[player]
        instant = self.regrets(player) if regrets is None else self._checked("regrets", regrets)
        averaging, *coefficients = self._schedule(state.t)
        regret, weights, extras = self.algo.step(
            treeplex, state.regret[player], instant, coefficients, state.extras[player]
        )
        if prediction is not None:
            guess, (_, *following) = (
                self._checked("prediction", prediction),
                self._schedule(state.t + 1),
            )
            weights = positive(self.algo.step(treeplex, regret, guess, following, extras)[0])
        average = state.average[player] * averaging + treeplex.reach(state.strategy[player])
        state = replace(
            state,
            t=state.t + player,
            regret=_with(state.regret, player, regret),
            strategy=_with(state.strategy, player, treeplex.normalize(weights)),
            average=_with(state.average, player, average),
            extras=_with(state.extras, player, extras),
        )
        if player == 1 and state.t == self.algo.next_review(state.t - 1):
            state = self.algo.review(state, self._judge)
        if player == 1 or self.algo.alternating:
            self._faced = state.strategy
        self.state, self._turn = state, 1 - player

    def solution(self) -> Solution:
        """The result so far, scored exactly."""
        if self._turn:
            raise InputError("An iteration is half done. Update player 1 before reading it.")
        weights, scores = self.algo.answer(self.state, self._judge)
        figures = scores.value, scores.gains, scores.exploitability
        return Solution(self.game, self.algo, self.state, weights, *figures, "torch", 0.0)

    def _schedule(self, t: int) -> Sequence[Tensor]:
        """The averaging factor and the coefficients of iteration t + 1, each [..., 1]."""
        return self._coefficients.after(t, 1, self.state.memory)[0, ..., None].unbind()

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


def _with(both: tuple[T, T], player: int, value: T) -> tuple[T, T]:
    return (value, both[1]) if player == 0 else (both[0], value)
