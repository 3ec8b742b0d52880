"""Parts of the learner that can be taken out, to see what each is worth."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

# What each part is reached through, and what stands in for that.
PARTS: dict[str, tuple[str, Any]] = {
    "axes": ("surrogates.selection.review_axes", lambda *_: None),
    "modes": ("surrogates.selection.Selector._with_modes", lambda *_: None),
    "sorting": ("learning.models.features.Features._like_sets", lambda _: []),
    "plateaus": ("learning.models.outputs.plateau_levels", lambda *_: None),
    "leads": ("responses.black_box.MAX_OUTPUTS", 24),
    "flanks": ("learning.checks.guard.Guard._flanks", lambda _, belief, taken: taken[:0]),
}


def without(part: str | None) -> AbstractContextManager[Any]:
    if part is None:
        return nullcontext()
    target, stand_in = PARTS[part]
    return patch(f"reldsl.{target}", stand_in)
