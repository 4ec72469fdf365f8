"""Slips in a user's update, which must end in an error or in the right numbers."""

from dataclasses import dataclass, replace

import pytest
import torch

from torchcfr import InputError, solve
from torchcfr.minimizers import Hyperparameter, LocalMinimizer, Minimizer
from torchcfr.theory import regret_bounds


def method(update, initial=lambda strategy: {}, eta=0.5):
    @dataclass(frozen=True, eq=False)
    class Own(LocalMinimizer):
        per_action, per_infoset = ("trace",), ("level",)
        eta: Hyperparameter

        def coefficients(self, t):
            return (self.eta,)

        def initial(self, strategy):
            return initial(strategy)

        def update(self, infoset, eta):
            return update(self, infoset, eta)

    return Own(eta)


def hedge(_, infoset, eta):
    return (eta * infoset.values).softmax(-1)


@pytest.mark.parametrize(
    ("update", "words"),
    [
        (lambda i: (i.values / (1 + i.values.max().abs())).exp(), "mixes them"),
        (lambda i: (i.values / (1 + i.values.max(-1).values.abs())).exp(), "mixes them"),
        (lambda i: i.values.flip(0).exp(), "mixes them"),
        (lambda i: i.instant.relu() if (i.instant > 0).any() else i.strategy / 2 + 1, "mixes"),
        (lambda i: i.instant.relu() if i.reach > 0 else i.strategy, "torch.where"),
        (lambda i: i.strategy * i.reach.item(), "mixes them"),
        (lambda i: i.values.log_softmax(-1), "negative weights"),
        (lambda i: setattr(i, "weight", i.strategy) or 1, "'weight' a number for each action"),
        (lambda i: setattr(i, "weight", i.strategy.flip(-1)) or 1, "'weight' a number for each"),
    ],
)
def test_a_slip_is_refused(load, update, words):
    with pytest.raises(InputError, match=words):
        solve(load("kuhn"), method(lambda _, i, eta: update(i)), 3, engine="torch")


def test_the_members_of_a_batch_are_not_mixed(load):
    for update, words in (
        (lambda own, i, eta: (own.eta * i.values).exp(), "from coefficients"),
        (lambda own, i, eta: torch.nn.functional.normalize(i.values.exp()), "mixes them"),
    ):
        with pytest.raises(InputError, match=words):
            solve(load("kuhn"), method(update, eta=torch.tensor([0.5, 5.0])), 3)


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        (lambda strategy: {"trace": strategy.softmax(-1)}, "by itself"),
        (lambda strategy: {"trace": 1 / strategy.shape[-1]}, "by itself"),
        (lambda strategy: {"level": strategy.log()}, "for each action"),
    ],
)
def test_a_first_state_is_found_action_by_action(load, initial, words):
    with pytest.raises(InputError, match=words):
        solve(load("kuhn"), method(hedge, initial), 3, engine="torch")


@pytest.mark.parametrize(
    "update",
    [
        lambda own, i, eta: hedge(own, i, eta.mul_(2) / 2),
        lambda own, i, eta: hedge(own, i, own.eta[:, None, None]),
        lambda own, i, eta: (eta * (i.values - i.values.sort(-1).values[..., :1])).exp(),
        lambda own, i, eta: hedge(own, i, eta) * (1 + torch.rand_like(i.reach)),
    ],
)
def test_sound_updates_without_a_program_run(load, update):
    eta = torch.tensor([0.5, 5.0], dtype=torch.float64)
    found, expected = (
        solve(load("kuhn"), method(f, eta=eta), 4, engine="torch") for f in (update, hedge)
    )
    torch.testing.assert_close(found.state.average, expected.state.average)


def test_a_rule_may_change_its_coefficient_in_place(load):
    @dataclass(frozen=True, eq=False)
    class Leaky(Minimizer):
        in_place: bool

        def coefficients(self, t):
            return (0.9 if self.in_place else 0.45,)

        def rule(self, regret, instant, keep):
            if self.in_place:
                keep /= 2
            return keep * regret + instant, regret.relu()

    found, expected = (solve(load("kuhn"), Leaky(x), 6, engine="torch") for x in (True, False))
    torch.testing.assert_close(found.state.regret, expected.state.regret)


def test_regret_bounds_refuse_an_average_that_they_do_not_cover(load):
    def bounds(update):
        algo = replace(method(update), alternating=False)
        return dict(regret_bounds(load("kuhn"), algo, [4], engine="torch"))

    def weighed(own, infoset, eta):
        infoset.weight = infoset.counterfactual_reach
        return hedge(own, infoset, eta)

    assert bounds(hedge)[4]["weighted_regret_bound"] > 0
    with pytest.raises(InputError, match="assigns infoset"):
        bounds(weighed)


@pytest.mark.slow
def test_the_compiled_tanh_keeps_its_digits_near_0(load):
    def update(_, infoset, eta):
        infoset.trace = (eta * infoset.values).tanh() / eta
        return infoset.trace.exp()

    algo = method(update, eta=torch.tensor([1e-20, 1e-8, 0.1, 0.3, 9], dtype=torch.float64))
    fused, plain = (solve(load("kuhn"), algo, 2, engine=name) for name in ("fused", "torch"))
    torch.testing.assert_close(fused.state.strategy, plain.state.strategy, atol=1e-13, rtol=0)
