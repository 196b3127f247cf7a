"""The options of a permutation test that can be checked without a fit."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

from jaxanova._clusters.neighbours import Neighbourhood
from jaxanova._messages import InputError, choose

MAX_PERMUTATIONS = 10_000_000
DEFAULT_METHOD = "freedman-lane"
# TFCE's exponents H and E (Smith and Nichols, 2009).
_IN_VOLUMES, _ON_MESHES = (2.0, 0.5), (2.0, 1.0)


@dataclass(frozen=True)
class Settings:
    n_permutations: int
    seed: int
    cluster_threshold: float | None
    tfce: bool | tuple[float, float]
    whole_blocks: bool
    across_terms: bool
    method: str = DEFAULT_METHOD

    def __post_init__(self) -> None:
        count, threshold = self.n_permutations, self.cluster_threshold
        if not isinstance(count, numbers.Integral) or not 2 <= count <= MAX_PERMUTATIONS:
            raise InputError(
                f"n_permutations must be a whole number from 2 to {MAX_PERMUTATIONS:,}."
            )
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")
        is_p = isinstance(threshold, numbers.Real) and 0 < threshold < 0.5
        if threshold is not None and not is_p:
            raise InputError(
                "cluster_threshold is an uncorrected p below 0.5, such as 0.001, not "
                f"{threshold!r}."
            )
        if not isinstance(self.tfce, bool) and not _are_exponents(self.tfce):
            raise InputError("tfce must be True, False, or the exponents (H, E), from 0 to 10.")
        choose("method", self.method, (DEFAULT_METHOD, "smith"))
        choose("whole_blocks", self.whole_blocks, (False, True))
        choose("across_terms", self.across_terms, (False, True))

    @property
    def spatial(self) -> bool:
        """Whether maps are searched for clusters or enhanced."""
        return bool(self.cluster_threshold or self.tfce)

    def exponents(self, near: Neighbourhood) -> tuple[float, float] | None:
        if not isinstance(self.tfce, bool):
            return float(self.tfce[0]), float(self.tfce[1])
        if not self.tfce:
            return None
        return _ON_MESHES if near.on_mesh else _IN_VOLUMES

    def describe(self, near: Neighbourhood | None, tests: int) -> str:
        scope = f" and all {tests} tests together" if self.across_terms else ", for each test apart"
        parts = [f"Family-wise error is controlled over all responses{scope}."]
        if near and self.cluster_threshold:
            parts.append(
                f"Clusters form at p < {self.cluster_threshold:g}, with {near.description}."
            )
        if near and (exponents := self.exponents(near)):
            h, e = exponents
            parts.append(f"TFCE has H = {h:g} and E = {e:g}, with {near.description}.")
        return " ".join(parts)


def _are_exponents(given: object) -> bool:
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    return all(isinstance(x, numbers.Real) and 0 <= float(x) <= 10 for x in given)
