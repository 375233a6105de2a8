"""`python -m baselines.cli` is `mec-env`."""

from baselines.cli import main

if __name__ == "__main__":
    main()
