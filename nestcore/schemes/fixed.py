"""The gradient code of Tandon et al."""

from nestcore.schemes.nested import Nested


class Fixed(Nested):
    """The deepest component code alone."""

    summary = "one code; every round pays for the whole tolerance"
    signals = False
