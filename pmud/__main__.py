"""Lets `python -m pmud` run the command line."""

from pmud.cli import main

main()
