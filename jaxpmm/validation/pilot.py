"""The CDISC pilot study, from its ADaM data as they are. A comparison's docstring is its text in the report."""

from collections.abc import Iterator
from pathlib import Path

from ..analysis import fit, impute
from ..data.read import read_table
from ..data.trial import Trial
from ..errors import quiet
from ..imputation.methods import Bayes
from ..inference.cmh import cmh
from ..likelihood.comparators import comparator
from ..likelihood.mmrm import mmrm
from ..models.visits import Average
from .figures import Figure, side_by_side

TABLE_14_3_01 = {
    "Xanomeline Low Dose": {"estimate": -0.47, "se": 0.82, "p": 0.569},
    "Xanomeline High Dose": {"estimate": -1.01, "se": 0.84, "p": 0.233},
}
TABLE_14_3_11 = {
    "Xanomeline Low Dose": {"estimate": -0.0399298, "se": 0.6993277, "p": 0.9545},
    "Xanomeline High Dose": {"estimate": -0.4265912, "se": 0.7227540, "p": 0.5557},
}
# Half of the last digit that is printed.
TWO_DECIMALS = 5e-3
THREE_DECIMALS = 5e-4
FOUR_DECIMALS = 5e-5
PROC_FREQ = 1e-7


def _adas_cog(path: Path) -> Trial:
    adsl = path.with_name("adsl.xpt")
    return Trial.from_adam(path, adsl=adsl, param="ACTOT", reference="Placebo", population="EFFFL")


def primary_table(path: Path) -> Iterator[Figure]:
    """The CDISC pilot's table 14-3.01

    ADAS-Cog at week 24 in the efficacy population, by ANCOVA on baseline and pooled site, to the digits that Atorus's
    public replication prints. The data set's own LOCF rows are left out, and the values carried forward afresh.
    """
    with quiet():  # the table carries values forward after two deaths too
        result = comparator(_adas_cog(path), "LOCF", "BASE + C(SITEGR1)")
    for arm, theirs in TABLE_14_3_01.items():
        yield from side_by_side(arm, "Atorus", result.contrast(arm), theirs, TWO_DECIMALS)
        yield from side_by_side(arm, "Atorus", result.contrast(arm), theirs, THREE_DECIMALS, ["p"])


def repeated_measures_table(path: Path) -> Iterator[Figure]:
    """The CDISC pilot's table 14-3.11

    The mixed model of ADAS-Cog, averaged over the visits, with Satterthwaite's degrees of freedom. The table's model
    was fitted for this project with R's `gls` and emmeans.
    """
    result = mmrm(_adas_cog(path), "TRTP*AVISIT + C(SITEGR1) + BASE*AVISIT", visit=Average())
    names = ["estimate", "se", "p"]
    for arm, theirs in TABLE_14_3_11.items():
        yield from side_by_side(arm, "nlme and emmeans", result.contrast(arm), theirs, FOUR_DECIMALS, names)


def cochran_mantel_haenszel(path: Path) -> Iterator[Figure]:
    """The Cochran-Mantel-Haenszel test

    Sex by treatment within age groups, as in PHUSE's CAMIS comparison with PROC FREQ. Nothing is missing.
    """
    data = read_table(path).query("EFFFL == 'Y' and ITTFL == 'Y' and AVISITN == 8 and ANL01FL == 'Y'")
    data = data.query("TRTP != 'Xanomeline High Dose' and AGEGR1 != '<65'")
    data = data[["USUBJID", "AVISITN", "TRTP", "AGEGR1"]].assign(female=1.0 * (data.SEX == "F"))
    trial = Trial.from_long(data, subject="USUBJID", visit="AVISITN", arm="TRTP", outcome="female", reference="Placebo")
    with quiet():  # that a binary outcome would be imputed as normal
        imputed = impute(fit(trial, "TRTP", method=Bayes(2), seed=1))
    test = cmh(imputed, "AGEGR1", at_least=1).contrast(term="cmh test")
    yield Figure("chi-square", "SAS, in CAMIS", test.estimate**2, 0.0176704, PROC_FREQ)
    yield Figure("p", "SAS, in CAMIS", test.p, 0.8942487, PROC_FREQ)
