__version__ = "0.7.0"
# Part of each stored solve's key. Raising it drops every stored result and record of rounds, but no run.
METHODS_VERSION = "0.3.0"
