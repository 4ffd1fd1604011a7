"""Every option, declared once for the command line, the Python functions and the suites.

Nothing here imports torch, so that `--help` is quick.
"""
