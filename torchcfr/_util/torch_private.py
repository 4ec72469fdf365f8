"""Every use of PyTorch's private interface. Each is here because no public one does the job.

tests/test_torch_private.py tries each by itself, and so names what a new version has broken.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch.utils._pytree import register_pytree_node as register_pytree_node
from torch.utils._pytree import tree_map_only as tree_map_only

SOFT_PAUSE = 1  # ends OpenMP's threads; the next parallel operation starts new ones


def with_recompile_limit(compiled: Callable[..., Any], limit: int) -> Callable[..., Any]:
    """A result of `torch.compile` that may be recompiled for up to `limit` different inputs."""
    return torch._dynamo.config.patch(recompile_limit=limit)(compiled)


def untransformed() -> AbstractContextManager[Any]:
    """In the block, `torch.func`'s transforms are off."""
    return torch._C._DisableFuncTorch()


def transforming() -> bool:
    """Whether the caller runs under a transform, and not inside `through_transforms`."""
    return torch._C._are_functorch_transforms_active()


@contextmanager
def plain_tensors() -> Iterator[None]:
    """For tensors that outlive the call: no transform wraps them, and autograd can save them."""
    with untransformed(), torch.inference_mode(False), torch.no_grad():
        yield


def plain_numbers(tensor: Tensor) -> Tensor:
    """`tensor` without the wrappers of `torch.func`, and with the axes of any `vmap` first.

    Compute with the result only under `plain_tensors`.
    """
    if not functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    layers = list(_layers(tensor))
    axes = [functorch.maybe_get_bdim(t) for t in layers if functorch.is_batchedtensor(t)]
    with plain_tensors():
        plain = layers[-1].detach()
        for done, axis in enumerate(reversed(axes)):
            plain = plain.movedim(done + axis, done)
    return plain


def varies(tensor: Tensor) -> bool:
    """Whether `tensor` is more than constants: it may have a derivative, or an axis of `vmap`."""
    stack = functorch.get_interpreter_stack() or ()
    forward = {each.level() for each in stack if each.key() == functorch.TransformType.Jvp}
    return any(
        layer.requires_grad
        or functorch.is_batchedtensor(layer)
        or (layer.is_floating_point() and functorch.maybe_get_level(layer) in forward)
        for layer in _layers(tensor)
    )


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """`tensor`, and what each of the wrappers of `torch.func` holds, from the outermost."""
    yield tensor
    while functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := functorch.get_unwrapped(tensor))


class Adam(torch.optim.Adam):
    """PyTorch's fused Adam, without the decorators that import Dynamo, which is slow."""

    add_param_group = unwrap(torch.optim.Adam.add_param_group)
    state_dict = unwrap(torch.optim.Adam.state_dict)
    load_state_dict = unwrap(torch.optim.Adam.load_state_dict)
    step = torch.no_grad()(unwrap(torch.optim.Adam.step))

    def __init__(self, parameters: Any, lr: float, betas: Any = (0.9, 0.999)) -> None:
        super().__init__(parameters, lr, betas, fused=True)


def survive_forks() -> None:
    """Let this process fork after it has computed, as multiprocessing and DataLoader do.

    GNU OpenMP keeps its threads between PyTorch's operations. A child has none of them, and waits
    for them for ever. Other OpenMP libraries look after themselves.
    """
    with suppress(OSError):
        library = ctypes.CDLL(torch._C.__file__)
        if not hasattr(library, "GOMP_parallel") or hasattr(library, "__kmpc_fork_call"):
            return
        if hasattr(library, "omp_pause_resource_all"):
            os.register_at_fork(before=lambda: library.omp_pause_resource_all(SOFT_PAUSE))
        else:
            os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
