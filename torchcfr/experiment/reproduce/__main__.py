import sys

from torchcfr.experiment.reproduce.command import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
