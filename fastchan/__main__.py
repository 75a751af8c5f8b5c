"""`python -m fastchan` runs the command."""

from fastchan.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
