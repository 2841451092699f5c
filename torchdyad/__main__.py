"""``python -m torchdyad``."""

from torchdyad.cli import program

if __name__ == "__main__":
    program()
