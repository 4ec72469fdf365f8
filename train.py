"""Solve a game: `python train.py game=leduc algo=pdcfr+`. `--help` lists the choices."""

from torchcfr.experiment.command import main

if __name__ == "__main__":
    main()
