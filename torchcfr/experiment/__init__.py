"""The command line: the only importer of Hydra and TensorBoard.

command.py has Hydra compose the settings (catalogue.py, settings.py, resume.py), and starts a `Run`
(run.py). The run owns a folder (folders.py, checksums.py) and drives a `Job` (job.py), which hides
whether a solver (tabular.py, holdem.py) or a trainer (deep.py) does the work. With -m, sweep.py has
Hydra's launcher start many runs, which Hydra calls jobs too (sweep_job.py).

Saved runs name classes and functions of catalogue.py, deep.py and holdem.py, so those cannot move.
"""
