"""Each private part of PyTorch that is used. A failure here names what a new version broke."""

import ctypes
import re
from functools import partial

import pytest
import torch
from torch.func import grad, jvp, vmap

from tests.support import ROOT
from torchcfr._util import torch_private as private

X = torch.arange(6.0).view(2, 3)
TRANSFORMS = {
    "vmap": lambda function: vmap(function)(X),
    "grad": lambda function: grad(lambda x: function(x).sum())(X),
    "jvp": lambda function: jvp(function, (X,), (X,)),
}


def inside(transform, probe):
    """What `probe` says of the argument of a function under the transform."""
    seen = []
    TRANSFORMS[transform](lambda x: seen.append(probe(x)) or x)
    return seen[0]


@pytest.mark.parametrize("transform", TRANSFORMS)
class TestUnderATransform:
    def test_are_functorch_transforms_active(self, transform):
        assert inside(transform, lambda _: private.transforming())
        assert not private.transforming()

    def test_disable_functorch(self, transform):
        def made(_):
            with private.untransformed():
                return torch.ones(2).numpy().tolist()  # a wrapped tensor has no numbers to read

        assert inside(transform, made) == [1, 1]

    def test_functorch_get_unwrapped(self, transform):
        assert torch.equal(inside(transform, private.plain_numbers), X)

    def test_functorch_levels_and_interpreter_stack(self, transform):
        constant = torch.ones(2)
        assert inside(transform, private.varies)
        assert not inside(transform, lambda _: private.varies(constant))


def test_functorch_maybe_get_bdim():
    seen = []
    vmap(vmap(lambda x: seen.append(private.plain_numbers(x)) or x), in_dims=1)(X)
    assert torch.equal(seen[0], X.T)


def test_pytree_register_pytree_node():
    class Box:
        def __init__(self, item):
            self.item = item

    private.register_pytree_node(Box, lambda box: ([box.item], None), lambda items, _: Box(*items))
    assert torch.equal(vmap(Box)(X).item, X)


def test_pytree_tree_map_only():
    assert private.tree_map_only(torch.Tensor, len, {"a": (X, "b")}) == {"a": (2, "b")}


def test_dynamo_recompile_limit():
    compiled = torch.compile(lambda x: x + 1, fullgraph=True, dynamic=False, backend="eager")
    limited = private.with_recompile_limit(compiled, 10)
    assert [len(limited(torch.ones(size))) for size in range(1, 11)] == list(range(1, 11))


@pytest.mark.parametrize("settings", [{}, {"weight_decay": 0.1, "decoupled_weight_decay": True}])
def test_fused_adam(settings):
    def descend(make):
        weights, unused = X.clone().requires_grad_(), X.clone().requires_grad_()
        optimizer = make([weights, unused], 0.1, (0.5, 0.9))
        optimizer.param_groups[0] |= settings
        for _ in range(4):
            weights.grad = None
            optimizer.step(lambda: weights.sin().sum().backward())
            optimizer.load_state_dict(optimizer.state_dict())
        return weights

    theirs = descend(partial(torch.optim.Adam, fused=True))
    assert torch.equal(descend(private.Adam), theirs) and not torch.equal(theirs, X)


def test_the_extension_in_which_openmp_is_looked_up():
    assert hasattr(ctypes.CDLL(torch._C.__file__), "PyInit__C")


def test_no_other_file_uses_a_private_part():
    pattern = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]")
    files = (ROOT / "torchcfr").rglob("*.py")
    users = {path.name for path in files if pattern.search(path.read_text("utf-8"))}
    assert users == {"torch_private.py"}
