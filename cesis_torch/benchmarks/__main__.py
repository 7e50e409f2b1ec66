import sys

from cesis_torch.benchmarks.cli import main

if __name__ == "__main__":
    sys.exit(main())
