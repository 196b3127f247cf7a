"""The main entry point."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import DTypeLike

from jaxanova._analysis.arguments import Center, Device, TableLike, Values
from jaxanova._analysis.coverage import Coverage
from jaxanova._analysis.fit import Fit
from jaxanova._analysis.fitting import fit_joined
from jaxanova._analysis.joining import join, machine_for
from jaxanova._analysis.study import open_study
from jaxanova._design.options import make_options
from jaxanova._typing import Names


def anova(
    formula: str,
    data: TableLike,
    responses: Values | None = None,
    *,
    ss_type: int | str = 3,
    factors: Names = (),
    weights: Values | None = None,
    center: Center = False,
    subject: Names | None = None,
    sphericity: str = "gg",
    random: Names = (),
    restricted: bool = False,
    variances: Values | None = None,
    variance_groups: Names | None = None,
    moderate: bool | str = False,
    covariates: Mapping[str, Values] | None = None,
    participants: TableLike | None = None,
    mask: Values | None = None,
    min_coverage: float | None = None,
    zero_missing: bool | None = None,
    dtype: DTypeLike | None = None,
    device: Device | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Analyse the variance of one response, or of millions that share a design.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ a * b + age"``. The left side names columns of numbers or one of images,
        and is left out if `responses` is given. Random terms, such as ``(1 + days | subject)``,
        make it a mixed model.
    data : DataFrame, mapping of columns, or path
        One row per observation. Paths in a table file are relative to that file.
    responses : array, DataFrame, images or path, optional
        Of shape (observations, ...): a NumPy, JAX, xarray, Dask, Zarr or HDF5 array; a list of
        images or one 4-D image; or a wide table, whose rows are matched by ID.
    ss_type : {1, 2, 3, 4, "I", "II", "III", "IV"}
        The type of the sums of squares, as in SAS.
    factors : str or list of str
        Numeric columns to treat as factors, as ``C(name)`` does.
    weights : str, array or images, optional
        Relative precisions: a column's name, one per row, or one per row and response.
    center : bool or mapping
        True centres covariates on their means; a mapping gives the values.
    subject : str or list of str, optional
        The columns that identify subjects, for repeated measures.
    sphericity : {"gg", "hf", "none"}
        The correction behind the p and z of within-subject terms.
    random : str or list of str
        Random factors or terms. Every term that contains one is random.
    restricted : bool
        Use the restricted mixed model, for balanced data.
    variances : str, array or images, optional
        Each observation's known sampling variance, such as first-level variance maps, in any
        form that `weights` takes. The variance between observations is estimated beside them.
    variance_groups : str or list of str, optional
        Columns whose levels each have their own variance, as in Welch's test.
    moderate : bool or "trend"
        Shrink the responses' variances towards a common value, or towards a trend in their means.
    covariates : mapping, optional
        Covariates of the formula whose values differ by response, each in any form that
        `responses` takes. A column of images in the formula is one without being listed.
    participants : DataFrame or path, optional
        A BIDS participants table, to be joined to `data`.
    mask : image, path or boolean array, optional
        The responses to analyse.
    min_coverage : float, optional
        The share of observations that a response needs. By default 1 for images without a mask,
        and otherwise 0.
    zero_missing : bool, optional
        Whether exact zeros are missing values. By default they are in images, unless a mask is
        given without `min_coverage`.
    dtype : {"float64", "float32"}, optional
        The precision of the products; by default float64, except on a TPU.
    device : {"cpu", "gpu", "tpu"}, a name such as "gpu:1", or JAX devices, optional
        By default those that hold `responses`, or else JAX's default ones.
    memory : int or str, optional
        The budget for holding data, such as ``"4GB"``; by default half of what is available.
    threads : int, optional
        The threads that work on this fit and its permutations; by default one for every core
        that the job may use.
    progress : bool, optional
        By default a bar appears on long work, in a terminal or a notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jaxanova as ja
    >>> table = {"dose": ["low"] * 3 + ["high"] * 3, "y": [1, 2, 3, 5, 6, 7]}
    >>> round(float(ja.anova("y ~ dose", table)["dose"].F), 6)
    24.0
    """
    coverage = Coverage(mask, min_coverage, zero_missing)
    options = make_options(
        ss_type=ss_type,
        factors=factors,
        center=center,
        subject=subject,
        sphericity=sphericity,
        random=random,
        restricted=restricted,
        known_variances=variances is not None,
        variance_groups=variance_groups,
        moderate=moderate,
    )
    study = open_study(
        formula,
        data,
        responses,
        options,
        weights=weights,
        variances=variances,
        covariates=covariates,
        participants=participants,
    )
    machine = machine_for(study.inputs.responses, dtype, device, memory, progress, threads)
    return fit_joined(join(study.planner, study.inputs, coverage, machine), study.weights_name)
