"""From torch code at one infoset to machine code: trace it, schedule it, render it.

`programs` has what is traced, with `tracing` and `symbols`. `schedule` orders a program's loops
over the actions, and walks them for a renderer: `llvm` for CPUs, or `triton` for GPUs.
"""
