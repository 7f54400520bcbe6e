"""The command line."""

from jaxest._cli.commands import main

__all__ = ["main"]
