"""Differentiating a stretch of iterations without keeping a graph of them.

`checkpoint` keeps one node and the inputs, and runs the stretch again in the backward pass.
(`torch.utils.checkpoint` still builds the whole graph and calls Python for each saved tensor, which
costs more than the small operations of an iteration do.)

`pull_back` is quicker, for first derivatives. The stretch runs again and keeps a tape, autograd
gives the slopes of the rule for all iterations at once, and a kernel does the rest. Its shapes are
those of `fused/adjoint.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
import torch.utils.checkpoint
from torch import Tensor

from torchcfr._util.guards import has_tangents
from torchcfr._util.transforms import gradients_of
from torchcfr.compiler.symbols import UntraceableError
from torchcfr.core.payoffs import ListedPayoff, Payoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.base import Task, is_large_matrix, payoff_obstacle
from torchcfr.engines.fused.threads import split_threads

Function = Callable[..., Sequence[Tensor]]


def checkpoint(
    function: Function, *inputs: Tensor, adjoint: Function | None = None
) -> Sequence[Tensor]:
    """`function(*inputs)`, which is run again when its gradient is asked for.

    `adjoint(gradients, *inputs)` stands in for that, unless the gradient is to be differentiated.
    """
    device = inputs[0].device
    generator = _random_state(device)
    outputs = function(*(tensor.detach() for tensor in inputs))
    drew = not _random_state(device).equal(generator)
    if drew or any(output.requires_grad for output in outputs):
        # It reads learned tensors or random numbers besides its inputs. PyTorch's way tracks both.
        return torch.utils.checkpoint.checkpoint(function, *inputs, use_reentrant=False)
    return _Replay.apply((function, adjoint), outputs, *inputs)


def _random_state(device: torch.device) -> Tensor:
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


def _has_storage(tensor: Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, functions: Any, outputs: Sequence[Tensor], *inputs: Tensor) -> Any:
        ctx.function, ctx.adjoint = functions
        ctx.save_for_backward(*inputs)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        # Batched gradients, as a vectorised Jacobian sends, have no storage for a kernel to read.
        plain = all(map(_has_storage, gradients)) and not has_tangents(gradients)
        if ctx.adjoint and plain and not torch.is_grad_enabled():
            return None, None, *ctx.adjoint(gradients, *ctx.saved_tensors)
        with torch.enable_grad():
            # Views, so that a path from one input to another is not counted here as well.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            outputs = ctx.function(*inputs)
        sources = [tensor for tensor in inputs if tensor.requires_grad]
        found = iter(gradients_of(outputs, gradients, sources, torch.is_grad_enabled()))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in inputs)


def has_adjoint(task: Task) -> bool:
    """Whether the payoff lists its entries, and the rule is known to work on each action alone."""
    if task.compile or task.by_infoset or task.game.device.type != "cpu" or is_large_matrix(task):
        return False
    if any(treeplex.mixes for treeplex in task.game.treeplexes):
        return False
    try:
        _ = task.programs
    except UntraceableError:
        return False
    return payoff_obstacle(task.game.payoff.direct(), ListedPayoff, "sparse") is None


def pull_back(
    task: Task,
    payoff: Payoff,
    schedule: Tensor,
    replay: Callable[[Sequence[Tensor]], object],
    gradients: Sequence[Tensor],
) -> list[Tensor | None]:
    """From the gradients to the last state, those to the schedule, the parameters and the first.

    A state is both players' regrets, then their strategies and averages. `replay` fills each
    player's tape [T + 1, 6, ..., S].
    """
    from torchcfr._util.kernels.compiler import compile_kernel
    from torchcfr._util.kernels.team import as_team, new_team
    from torchcfr.engines.fused import adjoint

    batch, size, length = task.batch, math.prod(task.batch), len(schedule)
    tapes = [schedule.new_empty(*batch, length + 1, 6, count) for count in payoff.shape]
    replay([tape.movedim((-3, -2), (0, 1)) for tape in tapes])
    with torch.enable_grad():
        leaves = [tensor.detach().requires_grad_() for tensor in (schedule, *payoff.parameters)]
        listed = cast(ListedPayoff, payoff.with_parameters(leaves[1:])).sparse()
        rows = leaves[0].movedim((0, 1), (-2, -1))  # [..., T, K]
        linear = listed.values.expand(*batch, -1), rows[..., 0].expand(*batch, -1)
        inputs = [
            [tape[..., :-1, k, :] for k in (adjoint.REGRET, adjoint.INSTANT)] for tape in tapes
        ]
        rules = [_slopes(task.minimizer.rule, own, rows) for own in inputs]

    def flat(tensor: Tensor) -> np.ndarray:
        return tensor.detach().contiguous().view(size, *tensor.shape[len(batch) :]).numpy()

    state = [gradient.clone(memory_format=torch.contiguous_format) for gradient in gradients]
    to_linear = [schedule.new_zeros(tensor.shape) for tensor in linear]
    to_results = [schedule.new_empty(*batch, length, 2, count) for count in payoff.shape]
    records, works = [], []
    for player, treeplex in enumerate(task.game.treeplexes):
        entries = (listed.columns if player else listed.rows).numpy().astype(np.uint32)
        records.append((*_indices(treeplex), entries, flat(tapes[player]), flat(rules[player][1])))
        own = [flat(gradient) for gradient in state[player::2]]
        own += [np.zeros_like(own[0]), np.zeros_like(own[0]), flat(to_results[player])]
        works.append((*own, np.zeros((size, 2, treeplex.num_infosets + 1), own[0].dtype)))
    pairs = (flat(tensor) for pair in zip(linear, to_linear, strict=True) for tensor in pair)
    arguments = tuple(records), tuple(works), *pairs, task.minimizer.alternating
    kernel = compile_kernel(adjoint.run_back, (0, new_team(1), *arguments), DTYPE=schedule.dtype)
    threads, _ = split_threads(torch.get_num_threads(), size, 1, length * sum(payoff.shape))
    as_team(lambda *member: kernel(*member, *arguments), threads)

    outputs = [*linear, *(result for results, _ in rules for result in results)]
    given = [*to_linear, *(part for both in to_results for part in both.unbind(-2))]
    return [*_gradients(outputs, leaves, given), *state]


def _slopes(rule: Callable[..., Any], inputs: Sequence[Tensor], rows: Tensor) -> tuple[Any, Tensor]:
    """The rule's results [..., T, S] with their graph, and `Record.slopes`."""
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    # Copies, because a rule may write into its arguments.
    results = rule(*(tensor.clone() for tensor in (*leaves, *rows.split(1, -1)[1:])))
    ones = inputs[0].new_ones(()).expand_as(inputs[0])
    slopes = [slope for result in results for slope in _gradients([result], leaves, [ones])]
    return results, torch.stack([results[1].detach(), *slopes], -2)


def _gradients(outputs: Sequence[Tensor], leaves: Sequence[Tensor], given: Any) -> Sequence[Tensor]:
    live = [pair for pair in zip(outputs, given, strict=True) if pair[0].requires_grad]
    if not live:
        return [torch.zeros_like(leaf) for leaf in leaves]
    outputs, given = zip(*live, strict=True)
    return torch.autograd.grad(outputs, leaves, given, retain_graph=True, materialize_grads=True)


def _indices(treeplex: Treeplex) -> tuple[np.ndarray, ...]:
    """The first four fields of a `Record`."""
    owners, ties, locks = treeplex.owners, treeplex.ties, treeplex.locks
    parents = np.append(treeplex.find_parents(), 0)[owners]
    free = np.ones(len(owners), bool) if locks is None else locks < 0
    tables = owners, parents, np.zeros(0) if ties is None else ties
    return *(table.astype(np.uint32) for table in tables), free
