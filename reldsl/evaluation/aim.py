"""What a solve is for, where that changes the runs that it asks for."""

from dataclasses import dataclass

from reldsl.numerics.arrays import Array


@dataclass(frozen=True)
class Aim:
    # Its verdicts set its precision.
    is_verdict: bool = False
    # Its target_cov was asked for, and holds even if a classifier takes over.
    keeps_target: bool = False
    # Else it is no result by itself: FORM draws no sample, and undefined points do not end it.
    is_checked: bool = True
    # It is one of the solves of a design.
    is_of_design: bool = False
    # It only prepares a step of a design, with this many learning runs for each requirement.
    scouting_runs: int | None = None
    # In a design or a sweep, the least and greatest median of each of the black box's inputs.
    # They are equal for an input that stays as it is.
    input_range: tuple[Array, Array] | None = None

    # Else only pf is asked for, even along an axis.
    wants_curves: bool = True

    def in_words(self, digits: int = 6) -> str:
        """Empty for a plain solve. With the usual `digits` it is the same on every machine."""
        ends = self.input_range and [
            [float(f"{x:.{digits}g}") for x in own] for own in self.input_range
        ]
        parts = self.is_verdict, self.keeps_target, self.is_of_design, self.scouting_runs, ends
        return repr(parts) if any(parts) else ""
