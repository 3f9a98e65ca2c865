"""What is summed over the rows."""

from nestcore.errors import InputError, ProtocolError
from nestcore.losses.base import Family
from nestcore.losses.families import make_family
from nestcore.messages import Problem


def make_loss(problem: Problem) -> Family:
    options = dict(problem.options)
    # A main node of 183e760 never asks for the expected curvature, and all its workers must agree.
    expected = bool(options.pop("expected", False))
    try:
        family = make_family(problem.loss, **options).for_classes(problem.classes)
    except InputError as error:
        raise ProtocolError(f"the unknown loss {problem.loss!r}: {error}") from None
    family.fisher_scoring = expected
    return family
