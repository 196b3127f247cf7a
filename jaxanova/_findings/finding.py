"""A term or a contrast as maps, and the threshold that is put on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._results.permutations import ALPHA, PermutationTest, arrays_of, record_of
from jaxanova._typing import Array

# The corrections by permutation, the one that is preferred first.
CORRECTIONS = {
    "p_tfce": "TFCE",
    "p_cluster_mass": "cluster mass",
    "p_fwe": "the largest statistic",
}
BY_FDR = "p_fdr"
Kind: TypeAlias = Literal["term", "contrast"]


@dataclass(frozen=True, eq=False)
class Finding:
    """Arrays run over the analysed responses.

    `z` has a sign if there are `directions`, the words for a positive and a negative one.
    `statistics` holds the statistic and the effect, and `df` the degrees of freedom that `p` has.
    `compared` says what is tested. `test` is its permutation test, if one was run.
    `fault` says why the maps could not be worked out, if they could not.
    """

    kind: Kind
    name: str
    z: Array
    p: Array
    directions: tuple[str, str] | None = None
    statistics: Mapping[str, Array] = field(default_factory=dict)
    df: Mapping[str, Array] = field(default_factory=dict)
    compared: str = ""
    test: PermutationTest | None = None
    fault: str = ""

    @property
    def is_tested(self) -> bool:
        return not np.isnan(self.z).all()

    @cached_property
    def strength(self) -> Array:
        """The evidence, whatever its sign; lowest where there is no test."""
        return np.nan_to_num(np.abs(self.z) if self.directions else self.z, nan=-np.inf)

    @property
    def correction(self) -> str:
        """The name of the corrected p that decides what survives."""
        if self.test is None:
            return BY_FDR
        return next(name for name in CORRECTIONS if name in arrays_of(self.test))

    @cached_property
    def corrected(self) -> Array:
        if self.test is None:
            return adjust_p(self.p, "fdr")
        return arrays_of(self.test)[self.correction]

    @cached_property
    def survives(self) -> Array:
        return np.asarray(self.corrected <= ALPHA)

    @cached_property
    def peak(self) -> int:
        """The strongest response that survives; if none does, the one that came nearest."""
        best = self.survives if self.survives.any() else self.corrected == np.nanmin(self.corrected)
        columns = np.flatnonzero(best)
        return int(columns[self.strength[columns].argmax()])

    @property
    def rule(self) -> str:
        """The threshold in a few words."""
        if self.test is None:
            return f"false discovery rate ≤ {ALPHA}"
        return f"family-wise p ≤ {ALPHA} by {CORRECTIONS[self.correction]}"

    @property
    def threshold(self) -> str:
        """The threshold in full, with the smallest Z that passes it where it acts on heights."""
        text = self.rule
        if self.test is None:
            text += " (Benjamini-Hochberg)"
        else:
            text += f", from {self.test.n_permutations:,} arrangements"
            forming = record_of(self.test).get("cluster_threshold")
            if self.correction == "p_cluster_mass" and forming:
                text += f", of clusters formed at p < {forming:g}"
        if self.survives.any() and self.correction in (BY_FDR, "p_fwe"):
            least = self.strength[self.survives].min()
            text += f"; the smallest {'|Z|' if self.directions else 'Z'} kept is {least:.2f}"
        return text

    def counts(self) -> dict[str, int]:
        """Count what survives in each direction."""
        if not self.directions:
            return {}
        kept = self.z[self.survives]
        return dict(
            zip(self.directions, (int((kept > 0).sum()), int((kept < 0).sum())), strict=True)
        )


def two_sided(z: Array, sign: Array) -> Array:
    """Turn the upper-tail z of an F with one df into the signed z of its t: half the tail."""
    return np.asarray(np.copysign(special.ndtri_exp(special.log_ndtr(-z) - np.log(2)), sign))
