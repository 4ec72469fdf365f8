"""What DREAM, ESCHER and the policy gradients estimate, against exact values on Kuhn."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.deep.test_sampling import Table
from torchcfr import deep
from torchcfr.core.tree import CHANCE
from torchcfr.deep.buffers import infoset_rows, merge
from torchcfr.deep.history_values import backed_up
from torchcfr.deep.policy_gradient import generalised_advantages, surrogate
from torchcfr.deep.sampling import centred, sample
from torchcfr.games.simulator import TERMINAL

EPISODES, DRAWS = 200, 50


class Kuhn(Table):
    """With the first player's exact value of each history, by recursion."""

    def __init__(self):
        super().__init__("kuhn")
        self.value, self.generator = cache(self._value), np.random.default_rng(0)
        self.exact = self.bridge.regrets(self.policy).numpy()

    def _value(self, node):
        env, state = self.tree, self.tree.state_of(np.array([node]))
        if state.player == TERMINAL:
            return state.payoffs[0, 0].item()
        if state.player == CHANCE:
            shares = env.chances(state).numpy()[0]
        else:
            shares = self.shares[self.rows(env.keys(state))][0]
        return shares @ self.values(env.step(state[[0] * len(shares)], torch.arange(len(shares))))

    def values(self, nodes):
        return np.array([self.value(node) for node in nodes.data.tolist()])

    def action_values(self, nodes):
        children = (self.tree.step(nodes, torch.full([len(nodes)], action)) for action in (0, 1))
        return np.stack([self.values(some) for some in children], 1)

    def draw(self, estimate, exploration, episodes=EPISODES):
        """[J, A] the sum of an infoset's weighted targets, for one episode."""
        total = np.zeros(self.shares.shape)
        for player in (0, 1):
            played = sample(self.tree, self.play, episodes, player, exploration, self.generator)
            rows = merge(infoset_rows(played, player, *estimate(played, player)))
            total[self.rows(rows["key"].numpy())] = (rows["target"].T * rows["weight"]).T.numpy()
        return total / episodes

    def play(self, infosets):
        return self.shares[self.rows(infosets.key)]

    def has_mean(self, estimate, exploration, exact):
        draws = np.array([self.draw(estimate, exploration) for _ in range(DRAWS)])
        error = draws.std(0) / DRAWS**0.5
        assert error.min() > 0 and error.max() < np.abs(exact).max() / 10
        return (np.abs(draws.mean(0) - exact) < 4 * error).all()

    @property
    def uniform_reach(self):
        """[J, 1] the first player's second move follows one of its own."""
        return np.array([[0.5 if name.endswith("pb") else 1] for name in self.bridge.names])


@pytest.fixture
def kuhn():
    return Kuhn()


def estimator(learner):
    def estimate(played, player):
        targets = learner.algo.targets(learner, played, player) * learner.env.scale
        return targets, learner.algo.weights(learner, played, player)

    return estimate


@pytest.mark.parametrize("balanced", [False, True])
def test_dream_averages_to_the_exact_regrets(kuhn, balanced):
    algo = deep.DREAM(steps=1, policy_steps=1, capacity=50, balanced=balanced)
    learner = deep.train("kuhn", algo, 2)._learner
    assert learner.models["baseline"](torch.ones(1, 22)).abs().min() > 0.01
    exact = kuhn.exact * kuhn.uniform_reach**balanced
    assert kuhn.has_mean(estimator(learner), algo.exploration, exact)


def test_balanced_weights_leave_the_first_move_its_share():
    def share(algo):
        rows = deep.train("phantom_ttt", algo, 1)._learner.buffers["advantages0"].rows
        return rows["weight"][rows["legal"].all(1)].sum() / rows["weight"].sum()

    quick = {"episodes": 1, "steps": 1, "policy_steps": 1}
    assert share(deep.DeepCFR(**quick)) > 1 / 9  # a player has at most nine turns
    assert share(deep.DeepCFR(**quick, balanced=False)) < 1e-3


def test_eschers_value_targets_average_to_the_exact_regrets_times_a_fixed_reach(kuhn):
    def estimate(played, player):
        values, _ = backed_up(played, kuhn.action_values(played.visits.node)[:, None], 1.0)
        return centred(played, values[:, 0]), played.visits.episodes

    assert kuhn.has_mean(estimate, deep.ESCHER.exploration, kuhn.exact * kuhn.uniform_reach)


@pytest.mark.parametrize("settings", [{"value_steps": 150}, {"value_steps": 1, "backup": True}])
def test_eschers_network_learns_those_regrets_and_a_backup_does_without_it(kuhn, settings):
    learner = deep.Trainer("kuhn", deep.ESCHER(**settings))._learner
    learned = kuhn.draw(estimator(learner), learner.algo.exploration, 10**10)
    assert learned == pytest.approx(kuhn.exact * kuhn.uniform_reach, abs=1e-3)


@pytest.mark.parametrize(
    ("decay", "exact_values", "unbiased"), [(1, False, True), (0.5, True, True), (0, False, False)]
)
def test_the_policy_gradient_averages_to_that_of_the_value(kuhn, decay, exact_values, unbiased):
    logits = torch.from_numpy(kuhn.shares).log().requires_grad_()
    (gradient,) = torch.autograd.grad(kuhn.bridge.score(logits).value, logits)
    exact = (gradient * (1 - 2 * kuhn.bridge.players[:, None])).numpy()

    def estimate(played, player):
        nodes = played.visits.node
        values = kuhn.values(nodes) if exact_values else np.cos(nodes.data)
        gains, _ = generalised_advantages(played, values, decay, 1.0)
        logs = torch.from_numpy(played.visits.strategy).log().requires_grad_()
        rows = {"legal": logs < 0, "old_logs": logs.detach(), "target": torch.from_numpy(gains)}
        (slopes,) = torch.autograd.grad(surrogate(logs, rows, 0.2, 0, 0).sum(), logs)
        return -slopes.numpy(), played.visits.episodes

    assert kuhn.has_mean(estimate, deep.PPO.exploration, exact) == unbiased


def test_the_returns_of_many_episodes_are_the_exact_values(kuhn):
    played = sample(kuhn.tree, kuhn.play, 10**14, 0, 0.0, kuhn.generator)
    _, returns = generalised_advantages(played, np.cos(played.visits.node.data), 1.0, 2.0)
    assert 2 * returns == pytest.approx(kuhn.values(played.visits.node), abs=1e-5)


OLD, VALUES = torch.tensor([[0.5, 0.3, 0.2, 0]]), torch.tensor([[0.2, -0.1, 0.05, 0]])
ROWS = {"legal": OLD > 0, "old_logs": OLD.clamp(min=1e-30).log(), "target": OLD * VALUES}


def slope(shares, **settings):
    logits = shares.clamp(min=1e-3).log().requires_grad_()
    return torch.autograd.grad(surrogate(logits, ROWS, **settings).sum(), logits)[0].abs().max()


def test_the_loss_is_least_at_the_step_of_magnetic_mirror_descent():
    entropy, kl = 0.2, 0.7
    step = ((OLD.log() * kl + VALUES) / (kl + entropy)).softmax(1)
    assert slope(step, clip=1, entropy=entropy, kl=kl) < 1e-6
    assert slope(OLD, clip=1, entropy=entropy, kl=kl) > 1e-2


def test_nothing_is_gained_beyond_the_clip():
    moved = torch.tensor([[0.65, 0.1, 0.25, 0]])
    assert slope(moved, clip=0.2, entropy=0, kl=0) == 0 < slope(moved, clip=0.4, entropy=0, kl=0)
