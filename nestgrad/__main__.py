"""`python -m nestgrad`."""

from nestgrad.cli.main import main

main()
