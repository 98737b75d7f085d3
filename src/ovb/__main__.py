"""`python -m ovb` is `ovb`."""

from ovb.cli._main import main

main()
