__version__ = "0.5.0"
# The last release in which a method asks for other points than before. A solve replays across later ones.
METHODS_VERSION = "0.3.0"
