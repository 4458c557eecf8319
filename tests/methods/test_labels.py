"""The text of default labels."""

import pytest

import nubin_xp as nb


def test_labels_show_which_slot_holds_an_included_outer_edge():
    left, right = (nb.Bins([1, 4], closed=side, include_outer=True) for side in ("left", "right"))
    assert left.label([0, 4, 5]).tolist() == ["[-inf, 1)", "[1, 4]", "(4, inf)"]
    assert right.label([0, 1, 5]).tolist() == ["(-inf, 1)", "[1, 4]", "(4, inf]"]
    with pytest.raises(ValueError, match="include_outer"):
        left.summarize([2]).to_uhi()
