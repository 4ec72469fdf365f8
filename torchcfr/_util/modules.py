"""Running a user's network in evaluation mode, and leaving it as it was."""

import inspect
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook


@contextmanager
def evaluating(network: object) -> Iterator[None]:
    """In the block, `network` runs as after `eval()`. Then each module gets its mode back.

    `network` is a module, or any callable that uses modules, such as a method or a lambda. A new
    module is in training mode, where dropout draws at random and batch normalisation both learns
    from its inputs and mixes them.
    """
    with ExitStack() as stack:
        thread = threading.get_ident()

        def switch(module: nn.Module, _inputs: object) -> None:
            ours = not torch.compiler.is_compiling() and threading.get_ident() == thread
            if ours and getattr(module, "training", False):
                stack.enter_context(_in_evaluation_mode(module))

        for module in _modules_of(network):
            stack.enter_context(_in_evaluation_mode(module))
        if not isinstance(network, nn.Module):  # any other module shows itself when it is called
            stack.enter_context(register_module_forward_pre_hook(switch))
        yield


@contextmanager
def _in_evaluation_mode(root: nn.Module) -> Iterator[None]:
    # A frozen TorchScript module has no mode.
    modes = {module: module.training for module in root.modules() if hasattr(module, "training")}
    if not any(modes.values()):
        yield
        return
    try:
        _set_modes(root, dict.fromkeys(modes, False))
        yield
    finally:
        _set_modes(root, modes)


def _set_modes(root: nn.Module, modes: dict[nn.Module, bool]) -> None:
    with suppress(NotImplementedError):  # the mode of an exported program is fixed
        root.train(modes.get(root, False))  # a subclass may do more there than set the flags
    for module, mode in modes.items():
        if module.training != mode:  # a module is slow to set attributes
            module.training = mode


def _modules_of(network: object) -> list[nn.Module]:
    """The modules that a callable refers to. Hooks would miss those whose other methods it uses."""
    if isinstance(network, nn.Module):
        return [network]
    if inspect.ismethod(network):
        return _modules_of(network.__self__)
    if isinstance(network, partial):
        parts = network.func, *network.args, *network.keywords.values()
        return [module for part in parts for module in _modules_of(part)]
    values = list(getattr(network, "__dict__", {}).values())
    if inspect.isfunction(network):
        function = inspect.unwrap(network)
        if not inspect.isfunction(function):
            return _modules_of(function)
        values += map(function.__globals__.get, function.__code__.co_names)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                values.append(cell.cell_contents)
    return [value for value in values if isinstance(value, nn.Module)]
