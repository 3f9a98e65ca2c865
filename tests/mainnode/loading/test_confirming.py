import numpy as np

from nestgrad.mainnode.loading.files import _confirmed


def test_a_piece_that_one_worker_scored_twice_is_dealt_again_and_a_disputed_one_is_left_out():
    dealt = []

    def run(pieces):
        dealt.append("".join(pieces))
        for copy, piece in enumerate(pieces):
            is_second = copy >= len(pieces) / 2
            is_other_worker = is_second and (piece != "b" or len(dealt) > 1)
            yield copy, ord(piece) + (piece == "c" and is_second), "two" if is_other_worker else "one"

    assert list(_confirmed(run, "abc", np.atleast_1d)) == [(0, ord("a")), (1, ord("b"))]
    assert dealt == ["abcabc", "bcbc", "cc"]
