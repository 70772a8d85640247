"""The publications that the built-in notes cite."""

from .notes import Citation

BARNARD = Citation(
    "Barnard and Rubin 1999",
    "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. Biometrika 1999;86:948-955.",
)
CARPENTER = Citation(
    "Carpenter et al. 2013",
    "Carpenter JR, Roger JH, Kenward MG. Analysis of longitudinal trials with protocol deviation: a framework for "
    "relevant, accessible assumptions, and inference via multiple imputation. Journal of Biopharmaceutical Statistics "
    "2013;23:1352-1371.",
)
COX = Citation(
    "Cox 1972",
    "Cox DR. Regression models and life-tables. Journal of the Royal Statistical Society, Series B 1972;34:187-220.",
)
CRO = Citation(
    "Cro et al. 2019",
    "Cro S, Carpenter JR, Kenward MG. Information-anchored sensitivity analysis: theory and application. Journal of "
    "the Royal Statistical Society, Series A 2019;182:623-645.",
)
DELONG = Citation(
    "DeLong et al. 1988",
    "DeLong ER, DeLong DM, Clarke-Pearson DL. Comparing the areas under two or more correlated receiver operating "
    "characteristic curves: a nonparametric approach. Biometrics 1988;44:837-845.",
)
DUNNETT = Citation(
    "Dunnett 1955",
    "Dunnett CW. A multiple comparison procedure for comparing several treatments with a control. Journal of the "
    "American Statistical Association 1955;50:1096-1121.",
)
GE = Citation(
    "Ge et al. 2011",
    "Ge M, Durham LK, Meyer RD, Xie W, Thomas N. Covariate-adjusted difference in proportions from clinical trials "
    "using logistic regression and weighted risk differences. Drug Information Journal 2011;45:481-493.",
)
HOCHBERG = Citation(
    "Hochberg 1988",
    "Hochberg Y. A sharper Bonferroni procedure for multiple tests of significance. Biometrika 1988;75:800-802.",
)
HODGES = Citation(
    "Hodges and Lehmann 1963",
    "Hodges JL, Lehmann EL. Estimates of location based on rank tests. Annals of Mathematical Statistics "
    "1963;34:598-611.",
)
HOLM = Citation(
    "Holm 1979",
    "Holm S. A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics 1979;6:65-70.",
)
ICH = Citation(
    "ICH 2019",
    "ICH. E9(R1): addendum on estimands and sensitivity analysis in clinical trials to the guideline on statistical "
    "principles for clinical trials. 2019.",
)
KEENE = Citation(
    "Keene et al. 2014",
    "Keene ON, Roger JH, Hartley BF, Kenward MG. Missing data sensitivity analysis for recurrent event data using "
    "controlled imputation. Pharmaceutical Statistics 2014;13:258-264.",
)
KENWARD = Citation(
    "Kenward and Roger 1997",
    "Kenward MG, Roger JH. Small sample inference for fixed effects from restricted maximum likelihood. Biometrics "
    "1997;53:983-997.",
)
LI = Citation(
    "Li et al. 1991",
    "Li KH, Raghunathan TE, Rubin DB. Large-sample significance levels from multiply imputed data using moment-based "
    "statistics and an F reference distribution. Journal of the American Statistical Association 1991;86:1065-1073.",
)
LITTLE = Citation(
    "Little 1993",
    "Little RJA. Pattern-mixture models for multivariate incomplete data. Journal of the American Statistical "
    "Association 1993;88:125-134.",
)
MACKINNON = Citation(
    "MacKinnon and White 1985",
    "MacKinnon JG, White H. Some heteroskedasticity-consistent covariance matrix estimators with improved finite "
    "sample properties. Journal of Econometrics 1985;29:305-325.",
)
MANTEL = Citation(
    "Mantel and Haenszel 1959",
    "Mantel N, Haenszel W. Statistical aspects of the analysis of data from retrospective studies of disease. Journal "
    "of the National Cancer Institute 1959;22:719-748.",
)
RATITCH = Citation(
    "Ratitch and O'Kelly 2011",
    "Ratitch B, O'Kelly M. Implementation of pattern-mixture models using standard SAS/STAT procedures. PharmaSUG "
    "2011.",
)
ROYSTON = Citation(
    "Royston and Parmar 2013",
    "Royston P, Parmar MKB. Restricted mean survival time: an alternative to the hazard ratio for the design and "
    "analysis of randomized trials with a time-to-event outcome. BMC Medical Research Methodology 2013;13:152.",
)
RUBIN = Citation(
    "Rubin 1987",
    "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987.",
)
VON_HIPPEL = Citation(
    "von Hippel and Bartlett 2021",
    "von Hippel PT, Bartlett JW. Maximum likelihood multiple imputation: faster imputations and consistent standard "
    "errors without posterior draws. Statistical Science 2021;36:400-420.",
)
WHITE = Citation(
    "White et al. 2020",
    "White IR, Joseph R, Best N. A causal modelling framework for reference-based imputation and tipping point "
    "analysis in clinical trials with quantitative outcome. Journal of Biopharmaceutical Statistics 2020;30:334-350.",
)
WOLBERS = Citation(
    "Wolbers et al. 2022",
    "Wolbers M, Noci A, Delmar P, Gower-Page C, Yiu S, Bartlett JW. Standard and reference-based conditional mean "
    "imputation. Pharmaceutical Statistics 2022;21:1246-1257.",
)
