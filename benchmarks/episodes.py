"""Episodes of uniform play with each move's tensor and legal actions: ours against OpenSpiel's.

Both run on one thread, and are timed by its CPU seconds. OpenSpiel's tensors are read in the faster
of its two ways, as lists or through an observer, and are written into one array, as ours are.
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

SIZE, STEPS, STATES, ROUNDS = 4096, 100, 1000, 5


def ours(env):
    generator, step, episodes = np.random.default_rng(0), env.reset(), 0
    for _ in range(STEPS):
        legal = step.legal.numpy()
        noise = generator.random(legal.shape, np.float32)
        step = env.step((noise + legal).argmax(1))
        episodes += int(step.done.sum())
    return episodes


def theirs(game, observer):
    rows, moves = np.zeros((SIZE, game.information_state_tensor_size()), np.float32), 0
    for _ in range(STATES):
        state = game.new_initial_state()
        while (player := state.current_player()) != -4:
            if player >= 0 and observer:
                observer.set_from(state, player)
                rows[(moves := moves + 1) % SIZE] = observer.tensor
            elif player >= 0:
                rows[(moves := moves + 1) % SIZE] = state.information_state_tensor()
            state.apply_action(random.choice(state.legal_actions()))  # the dice are fair
    return STATES


def rate(job, *arguments):
    start = time.process_time()
    return job(*arguments) / (time.process_time() - start)


def compare(name, spec):
    env, game = deep.BatchedEnvironment(name, SIZE), pyspiel.load_game(spec)
    observer = make_observation(game, INFO_STATE_OBS_TYPE)
    rounds = [
        (rate(ours, env), rate(theirs, game, None), rate(theirs, game, observer))
        for _ in range(ROUNDS)
    ]
    mine, *others = map(statistics.median, zip(*rounds, strict=True))
    return name, mine, *others, mine / max(others), 20


torch.set_num_threads(1)
table(
    ["Game", "Our episodes a second", "OpenSpiel's, lists", "Its observer", "Ratio", "Target"],
    (compare(*item) for item in LARGE_PRESETS.items()),
)
