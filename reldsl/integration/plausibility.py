"""Says when the evidence cannot have come about, or hardly could, under the model."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from reldsl.estimates.estimate import Estimate, Posterior, unknown
from reldsl.estimates.status import Status
from reldsl.integration.sums import Sums
from reldsl.problem.evidence import Evidence
from reldsl.sampling.sample import effective_size

# Evidence with less than this chance gets a warning; a sound model earns one once in 10,000 times.
_SURPRISING = 1e-4
# Beyond 6.4 standard deviations no distribution is known well enough to update it, and a slip of
# units is far likelier.
_ABSURD = 1e-10
# Of the prior probability: where the evidence is undefined on more, that is worth a word.
_NOTABLE_UNDEFINED = 1e-3
# Any search that fails ends with a bound below this.
_NEVER_MET = 0.01
_ADVICE = "Check the observations, their units, and the distributions that they bear on."


def impossible(evidence: Evidence, conditions: float) -> Estimate:
    """`conditions` is their prior probability, or a bound on it if it is they that were never met."""
    cause = "no values of the variables were found under which the measured values can occur"
    if conditions < _NEVER_MET:
        subject = "the observed conditions all hold" if evidence.conditions[1:] else "it holds"
        cause = f"no values of the variables were found at which {subject}"
    warning = f"The evidence seems impossible under this model: {cause}. There is no pf. {_ADVICE}"
    return unknown().ended(Status.IMPOSSIBLE_EVIDENCE, warning)


def judged(
    estimate: Estimate, evidence: Evidence, sums: Sums, conditions: float, is_emulated: bool
) -> Estimate:
    """`conditions` is their prior probability. A surrogate says little of the far prior, where it may
    make an observation undefined that is not."""
    if estimate.posterior is None:
        return estimate
    chances = {"The observed conditions hold": conditions}
    if evidence.measurements:
        chances["Measured values so far from their means occur"] = chdtrc(
            evidence.count, sums.misfit
        )
        subject = "Measured values so far from what the model expects occur"
        chances[subject] = _conflict(estimate.posterior, conditions)
    subject, chance = min(chances.items(), key=lambda pair: pair[1])
    if (undefined := sums.unexplained.mean) > _NOTABLE_UNDEFINED and not is_emulated:
        warning = (
            f"An observation is undefined with a prior probability of about {undefined:.1g}, as when "
            "a spread is negative. Those values of the variables count as ruled out."
        )
        estimate = replace(estimate, warnings=(*estimate.warnings, warning))
    if chance >= _SURPRISING:
        return estimate
    size = f"about {chance:.0e}".replace("e-0", "e-") if chance > 1e-30 else "less than 1e-30"
    told = f"{subject} with a probability of {size} under the prior"
    if chance >= _ABSURD:
        warning = f"{told}, so pf rests on the tails of the distributions. {_ADVICE}"
        return replace(estimate, warnings=(*estimate.warnings, warning))
    return replace(estimate, warnings=()).ended(
        Status.IMPLAUSIBLE_EVIDENCE, f"{told}: model and evidence contradict each other. {_ADVICE}"
    )


def _conflict(posterior: Posterior, conditions: float) -> float:
    """If the measurements are linear and normal, the posterior mean along a direction that keeps the
    part s² of its variance is normal with the variance 1 - s², before they are made."""
    whitening, sample = posterior.whitening, posterior.sample
    gains = (1 - whitening.scales**2).clip(0)
    mean = np.average(sample.points, axis=0, weights=sample.weights)
    noise = len(mean) / effective_size(sample.weights)
    # The conditions move it too, by up to the distance of a plane with their probability.
    shift = max(
        np.sqrt(max(mean @ mean - noise, 0.0)) - np.sqrt(-2 * np.log(min(conditions, 1.0))), 0
    )
    return float(chdtrc(max(np.ceil(gains.sum()), 1.0), shift**2))
