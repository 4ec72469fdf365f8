"""Compiles the Triton engine's kernels for GPUs that are not here, and says what came of each.

    python -m tests.support.compiling [CASE ...]

It needs a process of its own, without TRITON_INTERPRET, since it stands in for Triton's driver.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

import torchcfr
from tests.engines.test_local import Everything, Forgetful
from torchcfr.engines import Task, trial
from torchcfr.engines.triton import launch
from torchcfr.engines.triton.dots import multiply
from torchcfr.engines.triton.engine import TritonEngine
from torchcfr.engines.triton.resident import ResidentEngine
from torchcfr.minimizers import PDCFRPlus

ARCHITECTURES = 80, 90
EVERY_HAND = torch.ones(1326, dtype=torch.float64)


def constrained():
    return torchcfr.load_game("kuhn").lock({"0": [0.2, 0.8]}).tremble(0.05)


CASES = {
    **{name: (game, PDCFRPlus()) for name, game in trial.GAMES.items()},
    "local": (constrained, Everything()),
    "small": (trial.GAMES["listed"], PDCFRPlus(), ResidentEngine),
    "small and local": (constrained, Everything(), ResidentEngine),
    "tied": (lambda: torchcfr.load_game("goofspiel4"), Forgetful()),
    "widest": (lambda: torchcfr.matrix_game(torch.ones(1024, 3)), PDCFRPlus()),
    "every hand": (
        lambda: torchcfr.holdem("Kc8d5h2s", 100, 100, EVERY_HAND, EVERY_HAND, "50%,a", "a"),
        PDCFRPlus(),
    ),
    "preflop": (  # with no two hands alike
        lambda: torchcfr.holdem(stack=9, flops="none", raises="a", oop=trial.noise(1326)),
        PDCFRPlus(),
    ),
    **{
        name: (lambda name=name: torchcfr.load_game(name), PDCFRPlus())
        for name in ("leduc", "battleship3", "liars_dice2x5", "phantom_ttt")
    },
}


# The largest blocks of `dots`, such as those of the abrupt games, which take gigabytes to build.
LARGEST = (256, 16, 16), (128, 32, 16), (64, 64, 16)


def launches(game, algo, kind=TritonEngine):
    """The registers and the arguments of each launch that a solve and a score would make."""
    found = []

    def note(*arguments, registers=launch.REGISTERS):
        found.append((registers, *arguments))

    with patch.object(launch, "launch", note):
        kind(Task(game, algo, game.batch_shape))
    return found


def with_largest_blocks(found):
    dots = next(own for own in found if own[5].function is multiply)
    shapes = (tuple(map(tl.constexpr, shape)) for shape in LARGEST)
    return [
        *found,
        *((*dots[:3], 4, dots[4], dots[5]._replace(shape=s), *dots[6:]) for s in shapes),
    ]


def describe(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        tool = triton.knobs.nvidia.cuobjdump.path
        usage = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    numbers = {key: int(n) for key, n in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    instructions = set(
        re.findall(r"^\s+(?:@\S+ )?([a-z][\w.]+)\s", kernel.asm["ptx"], re.MULTILINE)
    )
    return {
        "registers": numbers["REG"],
        "spilled": numbers["STACK"] + numbers["LOCAL"],
        "shared": kernel.metadata.shared,
        "float32": sorted(
            name for name in instructions if name.endswith(".f32") or ".f32." in name
        ),
        "atomic": sorted(name for name in instructions if name.startswith(("atom", "red."))),
    }


def main(names):
    driver = SimpleNamespace(architecture=None, get_current_stream=lambda _: 0)
    driver.get_current_device = lambda: driver.architecture  # Triton keeps kernels by device
    driver.get_current_target = lambda: GPUTarget("cuda", driver.architecture, 32)
    triton.runtime.driver.set_active(driver)
    for name in names:
        build, *how = CASES[name]
        game, seen = build(), set()
        for dtype in ("float32", "float64"):
            found = launches(game.to(dtype=dtype), *how)
            for registers, *arguments in (
                with_largest_blocks(found) if name == "phantom_ttt" else found
            ):
                for driver.architecture in ARCHITECTURES:
                    if (kernel := launch.launch(*arguments, registers=registers)).hash not in seen:
                        seen.add(kernel.hash)
                        about = {"case": name, "dtype": dtype, "sm": driver.architecture}
                        small = kernel.name == "run_resident"
                        jobs = arguments[6] + arguments[7] if small else [arguments[4]]
                        about["functions"] = sorted({job.function.__name__ for job in jobs})
                        print(
                            json.dumps(about | {"kernel": kernel.name} | describe(kernel)),
                            flush=True,
                        )


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
