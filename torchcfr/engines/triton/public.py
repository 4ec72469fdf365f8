"""The product of a public game: for each of the player's rows, its terminals' matrices in turn."""

from typing import Any, NamedTuple

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.engines.triton.launch import Phase, Step
from torchcfr.engines.triton.products import Buffers
from torchcfr.engines.triton.sums import open_rows, phase_of, pitch_of, plan_sums, sums
from torchcfr.games.public.matrices import MatrixPayoff, first_sequences


class Terminals(NamedTuple):
    function: Any
    out: Any
    pitch: Any
    rows: Any
    count: Any
    reach: Any  # [B, S] the opponent's
    reach_pitch: Any
    faced: Any  # [terminals] the opponent's row
    places: Any  # [terminals] where the matrix starts
    matrices: Any  # [B or 1, K × opposing hands × own hands] the player's own payoffs
    matrix_pitch: Any
    hands: Any  # the player's and the opponent's numbers of them
    shape: Any


@triton.jit
def multiply(job: Terminals, member: tl.tensor, task: tl.tensor, row: tl.tensor) -> None:
    terminal, end, target, hand, live = open_rows(
        job.rows, job.count, task, job.shape[0], job.shape[2]
    )
    reach, matrices = job.reach + member * job.reach_pitch, job.matrices + member * job.matrix_pitch
    total, left = tl.zeros(job.shape, job.out.dtype.element_ty), tl.max(end - terminal)
    while left > 0:
        going = terminal < end
        faced = tl.load(job.faced + terminal, going, 0)
        entry = tl.load(job.places + terminal, going, 0) + hand
        for rival in tl.range(job.hands[1], loop_unroll_factor=4):
            share = tl.load(reach + faced + rival * (faced > 0), going, 0)  # all hands share row 0
            total += share * tl.load(matrices + entry + rival * job.hands[0], going & live, 0)
        terminal, left = terminal + 1, left - 1
    tl.store(job.out + member * job.pitch + target, total, live)


def public(payoff: MatrixPayoff, player: int, buffers: Buffers) -> list[Step]:
    layout, reach = payoff.layout, buffers.reaches[1 - player]
    own, opposing = layout.hands[player], layout.hands[1 - player]
    matrices = buffers.rows((-payoff._matrices if player else payoff._matrices.mT).flatten(-3))
    places = np.arange(len(layout.starts) - 1).repeat(np.diff(layout.starts)) * own * opposing
    rows, faced = (
        first_sequences(layout.side(p).terminals, layout.hands[p]) for p in (player, 1 - player)
    )

    def terminals(some: np.ndarray, out: Tensor) -> Phase:
        plan = plan_sums(out.device, rows[some], [faced[some], places[some]], own, depth=1)
        given = plan.rows, plan.size, reach, reach.shape[1], *plan.indices
        constants = (tuple(map(tl.constexpr, numbers)) for numbers in ((own, opposing), plan.shape))
        job = multiply, out, out.shape[1], *given, matrices, pitch_of(matrices), *constants
        return phase_of(Terminals(*job), plan)

    steps: list[Step] = [terminals(rows > 0, buffers.out)]
    if (rows == 0).any():  # the empty sequence earns what all hands do
        hands, plan = (
            buffers.spare(own),
            plan_sums(reach.device, np.zeros(own, int), [np.arange(own)]),
        )
        steps += [terminals(rows == 0, hands), sums(plan, buffers.out, [hands])]
    return steps
