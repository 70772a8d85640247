"""The literature. A work is listed only if the text cites it."""

from enum import StrEnum


class Work(StrEnum):
    """Each value is how the text cites the work."""

    BARNARD = "Barnard and Rubin 1999"
    CARPENTER = "Carpenter et al. 2013"
    COX = "Cox 1972"
    CRO = "Cro et al. 2019"
    DELONG = "DeLong et al. 1988"
    DUNNETT = "Dunnett 1955"
    GE = "Ge et al. 2011"
    HOCHBERG = "Hochberg 1988"
    HODGES = "Hodges and Lehmann 1963"
    HOLM = "Holm 1979"
    ICH = "ICH 2019"
    KEENE = "Keene et al. 2014"
    KENWARD = "Kenward and Roger 1997"
    LI = "Li et al. 1991"
    LITTLE = "Little 1993"
    MACKINNON = "MacKinnon and White 1985"
    MANTEL = "Mantel and Haenszel 1959"
    RATITCH = "Ratitch and O'Kelly 2011"
    ROYSTON = "Royston and Parmar 2013"
    RUBIN = "Rubin 1987"
    VON_HIPPEL = "von Hippel and Bartlett 2021"
    WHITE = "White et al. 2020"
    WOLBERS = "Wolbers et al. 2022"


REFERENCES = {
    Work.BARNARD: "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. Biometrika "
    "1999;86:948-955.",
    Work.CARPENTER: "Carpenter JR, Roger JH, Kenward MG. Analysis of longitudinal trials with protocol deviation: a "
    "framework for relevant, accessible assumptions, and inference via multiple imputation. Journal of "
    "Biopharmaceutical Statistics 2013;23:1352-1371.",
    Work.COX: "Cox DR. Regression models and life-tables. Journal of the Royal Statistical Society, Series B "
    "1972;34:187-220.",
    Work.CRO: "Cro S, Carpenter JR, Kenward MG. Information-anchored sensitivity analysis: theory and application. "
    "Journal of the Royal Statistical Society, Series A 2019;182:623-645.",
    Work.DELONG: "DeLong ER, DeLong DM, Clarke-Pearson DL. Comparing the areas under two or more correlated receiver "
    "operating characteristic curves: a nonparametric approach. Biometrics 1988;44:837-845.",
    Work.DUNNETT: "Dunnett CW. A multiple comparison procedure for comparing several treatments with a control. "
    "Journal of the American Statistical Association 1955;50:1096-1121.",
    Work.GE: "Ge M, Durham LK, Meyer RD, Xie W, Thomas N. Covariate-adjusted difference in proportions from clinical "
    "trials using logistic regression and weighted risk differences. Drug Information Journal 2011;45:481-493.",
    Work.HOCHBERG: "Hochberg Y. A sharper Bonferroni procedure for multiple tests of significance. Biometrika "
    "1988;75:800-802.",
    Work.HODGES: "Hodges JL, Lehmann EL. Estimates of location based on rank tests. Annals of Mathematical Statistics "
    "1963;34:598-611.",
    Work.HOLM: "Holm S. A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics "
    "1979;6:65-70.",
    Work.ICH: "ICH. E9(R1): addendum on estimands and sensitivity analysis in clinical trials to the guideline on "
    "statistical principles for clinical trials. 2019.",
    Work.KEENE: "Keene ON, Roger JH, Hartley BF, Kenward MG. Missing data sensitivity analysis for recurrent event "
    "data using controlled imputation. Pharmaceutical Statistics 2014;13:258-264.",
    Work.KENWARD: "Kenward MG, Roger JH. Small sample inference for fixed effects from restricted maximum likelihood. "
    "Biometrics 1997;53:983-997.",
    Work.LI: "Li KH, Raghunathan TE, Rubin DB. Large-sample significance levels from multiply imputed data using "
    "moment-based statistics and an F reference distribution. Journal of the American Statistical Association "
    "1991;86:1065-1073.",
    Work.LITTLE: "Little RJA. Pattern-mixture models for multivariate incomplete data. Journal of the American "
    "Statistical Association 1993;88:125-134.",
    Work.MACKINNON: "MacKinnon JG, White H. Some heteroskedasticity-consistent covariance matrix estimators with "
    "improved finite sample properties. Journal of Econometrics 1985;29:305-325.",
    Work.MANTEL: "Mantel N, Haenszel W. Statistical aspects of the analysis of data from retrospective studies of "
    "disease. Journal of the National Cancer Institute 1959;22:719-748.",
    Work.RATITCH: "Ratitch B, O'Kelly M. Implementation of pattern-mixture models using standard SAS/STAT procedures. "
    "PharmaSUG 2011.",
    Work.ROYSTON: "Royston P, Parmar MKB. Restricted mean survival time: an alternative to the hazard ratio for the "
    "design and analysis of randomized trials with a time-to-event outcome. BMC Medical Research Methodology "
    "2013;13:152.",
    Work.RUBIN: "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987.",
    Work.VON_HIPPEL: "von Hippel PT, Bartlett JW. Maximum likelihood multiple imputation: faster imputations and "
    "consistent standard errors without posterior draws. Statistical Science 2021;36:400-420.",
    Work.WHITE: "White IR, Joseph R, Best N. A causal modelling framework for reference-based imputation and tipping "
    "point analysis in clinical trials with quantitative outcome. Journal of Biopharmaceutical Statistics "
    "2020;30:334-350.",
    Work.WOLBERS: "Wolbers M, Noci A, Delmar P, Gower-Page C, Yiu S, Bartlett JW. Standard and reference-based "
    "conditional mean imputation. Pharmaceutical Statistics 2022;21:1246-1257.",
}


def cited_in(text: str) -> list[str]:
    """The references of a text, by first author."""
    return [reference for work, reference in REFERENCES.items() if work in text]
