"""The command line, a module for each command. They import late, so that --help is quick."""

from verykool.cli.entry import commands, main

__all__ = ["commands", "main"]
