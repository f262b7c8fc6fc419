"""Run the command line with ``python -m pimix``."""

from pimix.cli import main

main(prog_name="pimix")
