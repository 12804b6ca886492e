"""`python train.py +task=bell_steer` is `dbctrl train +task=bell_steer`."""

import sys

from dbctrl.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
