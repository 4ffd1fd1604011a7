"""`python -m ctrecon`, which is also what `torchrun -m ctrecon` starts."""

from ctrecon.cli import main

if __name__ == "__main__":
    main()
