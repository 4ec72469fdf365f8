"""A network is scored in evaluation mode, and is left as it was."""

import threading
from copy import deepcopy
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from torchcfr import deep
from torchcfr._util.modules import evaluating
from torchcfr.core.game import Game


class Noisy(nn.Module):
    def __init__(self, inputs=11, outputs=2):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.Dropout(0.5))
        self.frozen = nn.BatchNorm1d(16).eval()
        self.head = nn.Linear(16, outputs)

    def forward(self, features, scale=1.0):
        hidden = nn.functional.dropout(self.frozen(self.body(features)), 0.5, self.training)
        return scale * self.head(hidden)


def out_of_sight(network):
    holder = SimpleNamespace(networks={"policy": network})
    return lambda features: holder.networks["policy"](features)


FORMS = {
    "module": lambda network: network,
    "method": lambda network: network.forward,
    "partial": lambda network: partial(Noisy.forward, network, scale=1.0),
    "closure": lambda network: lambda features: network.forward(features),
    "hidden": out_of_sight,
    "list": lambda network: [network, network.forward],
}


def modes(network):
    return [module.training for module in network.modules()]


def check_scored_as_after_eval(figure, form):
    torch.manual_seed(0)
    network = Noisy()
    before, twin = deepcopy(network), deepcopy(network).eval()
    assert figure(FORMS[form](network)) == figure(twin)
    assert modes(network) == modes(before)
    torch.testing.assert_close(network.state_dict(), before.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("form", FORMS)
def test_matches_and_the_bridge(load, form):
    kuhn = load("kuhn")
    bridge = deep.Bridge(kuhn)
    check_scored_as_after_eval(lambda net: deep.match(kuhn, net), form)
    check_scored_as_after_eval(lambda net: deep.match(kuhn, None, net, episodes=100), form)
    check_scored_as_after_eval(lambda net: bridge.regrets(net).tolist(), form)


def test_a_bound():
    bound = partial(deep.exploitability_bound, "kuhn", training=100, episodes=100)
    check_scored_as_after_eval(bound, "hidden")


def test_the_backward_pass_of_a_large_game(load, monkeypatch):
    monkeypatch.setattr(Game, "table_limit", 10)
    bridge = deep.Bridge(load("kuhn"))

    def slope(network):
        return torch.autograd.grad(bridge.score(network).value, network.head.bias)[0].tolist()

    check_scored_as_after_eval(slope, "module")


def test_a_trainers_network_that_was_left_in_training_mode():
    trainer = deep.train("kuhn", deep.DeepCFR(episodes=10, steps=1), 1, network=Noisy)
    expected = trainer.exploitability
    trainer.networks["policy0"].train()
    assert trainer.exploitability == expected
    assert trainer.networks["policy0"].training


def test_modes_come_back_after_an_error():
    network = Noisy()
    before, function = modes(network), out_of_sight(network)
    with pytest.raises(RuntimeError), evaluating(function):
        function(torch.zeros(2, 3))
    network(torch.zeros(2, 11))
    assert modes(network) == before


def test_another_thread_goes_on_training():
    other = nn.BatchNorm1d(1)
    with evaluating(torch.sin):
        thread = threading.Thread(target=other, args=(torch.ones(2, 1),))
        thread.start()
        thread.join()
    assert other.num_batches_tracked == 1
