"""Episodes with each move's tensor, legal actions and payoffs: ours against OpenSpiel's.

Both replay uniformly random actions that were drawn beforehand, so no policy is timed. Both run on
one thread, and are timed by its CPU seconds. OpenSpiel's tensors are read in both of its ways, as
lists and through an observer, and are written into one array, as ours are. The faster way counts.
"""

import random
import statistics
import time

import numpy as np
import pyspiel
import torch
from open_spiel.python.observation import INFO_STATE_OBS_TYPE, make_observation
from timing import table

from torchcfr import deep
from torchcfr.games.presets import LARGE_PRESETS

SIZE, STEPS, STATES, ROUNDS = 4096, 200, 1000, 5


def draw_steps(env):
    step, steps = env.reset(), []
    for _ in range(STEPS):
        steps.append(step.legal.float().multinomial(1)[:, 0])
        step = env.step(steps[-1])
    return steps


def draw_history(game):
    state = game.new_initial_state()
    while not state.is_terminal():
        state.apply_action(random.choice(state.legal_actions()))  # the dice are fair
    return state.history()


def ours(env, steps):
    env.reset()
    return sum(np.count_nonzero(env.step(actions).done.numpy()) for actions in steps)


def theirs(game, histories, observer):
    rows, moves = np.zeros((SIZE, game.information_state_tensor_size()), np.float32), 0
    for history in histories:
        state = game.new_initial_state()
        for action in history:
            if (player := state.current_player()) >= 0:
                if observer:
                    observer.set_from(state, player)
                tensor = observer.tensor if observer else state.information_state_tensor()
                rows[(moves := moves + 1) % SIZE] = tensor
                state.legal_actions()
            state.apply_action(action)
        state.returns()
    return len(histories)


def rate(job, *arguments):
    start = time.process_time()
    return job(*arguments) / (time.process_time() - start)


def compare(name, spec):
    game = pyspiel.load_game(spec)
    observer = make_observation(game, INFO_STATE_OBS_TYPE)
    histories = [draw_history(game) for _ in range(STATES)]
    # Environments with one seed deal alike, so the actions are legal in each.
    first, *envs = (deep.BatchedEnvironment(name, SIZE) for _ in range(1 + ROUNDS))
    steps = draw_steps(first)
    rounds = [
        (rate(ours, env, steps), *(rate(theirs, game, histories, way) for way in (None, observer)))
        for env in envs
    ]
    mine, *others = map(statistics.median, zip(*rounds, strict=True))
    return name, mine, *others, mine / max(others)


torch.set_num_threads(1)
table(
    ["Game", "Our episodes a second", "OpenSpiel's, lists", "Its observer", "Ratio"],
    (compare(*item) for item in LARGE_PRESETS.items()),
)
