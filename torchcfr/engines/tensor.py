"""The torch engine: whole-tensor operations on the game's device, which autograd can record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchcfr.engines.base import Engine
from torchcfr.evaluate import score_strategies, strategies_of
from torchcfr.game import Game
from torchcfr.minimizers import Minimizer
from torchcfr.state import Pair, Scores, State, choose, pair


class TorchEngine(Engine):
    name = "torch"
    in_place = False

    def __init__(
        self,
        game: Game,
        minimizer: Minimizer,
        batch: tuple[int, ...],
        *,
        unroll: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__(game, minimizer, batch)

    def advance(self, state: State, schedule: Tensor) -> State:
        reach = pair(lambda player: self.treeplexes[player].reach(state.strategy[player]))
        new = state
        for row in schedule[..., None]:
            new, reach = self.iterate(new, reach, row.unbind())
        new = replace(new, t=state.t + len(schedule))
        return new if self.active is None else new.map(partial(choose, self.active), state)

    def iterate(self, state: State, reach: Pair, row: Sequence[Tensor]) -> tuple[State, Pair]:
        """One iteration. `reach` is the sequence form of the state's strategies."""
        averaging, *coefficients = row
        regret, strategy, extras = list(state.regret), list(state.strategy), list(state.extras)
        new_reach = list(reach)
        for player, treeplex in enumerate(self.treeplexes):
            opponent = (new_reach if self.minimizer.alternating else reach)[1 - player]
            utility = self.game.payoff.utility(player, opponent)
            values = treeplex.action_values(utility, strategy[player])
            instant = treeplex.regrets(values, strategy[player])
            regret[player], weights, extras[player] = self.minimizer.step(
                treeplex, regret[player], instant, coefficients, extras[player]
            )
            strategy[player] = treeplex.normalize(weights)
            new_reach[player] = treeplex.reach(strategy[player])
        state = replace(
            state,
            regret=(regret[0], regret[1]),
            strategy=(strategy[0], strategy[1]),
            average=pair(lambda player: state.average[player] * averaging + reach[player]),
            extras=(extras[0], extras[1]),
        )
        return state, (new_reach[0], new_reach[1])

    def score(self, weights: Pair) -> Scores:
        return score_strategies(self.game, strategies_of(self.game, weights))
