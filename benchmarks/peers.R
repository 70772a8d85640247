# Seconds that R takes for each run of one job: Rscript peers.R JOB FILE COUNT
# FILE has a row per subject, with arm, base, perhaps sex, and the outcomes y1, y2, ...
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
wide <- read.csv(arguments[2], stringsAsFactors = TRUE)
count <- as.integer(arguments[3])
outcomes <- grep("^y", names(wide), value = TRUE)
covariates <- setdiff(names(wide), outcomes)

if (job == "gls") {
  long <- na.omit(reshape(wide, outcomes, "y", "visit", "id", direction = "long"))
  long$week <- factor(long$visit)
  seconds <- system.time(for (left_out in seq_len(count)) {
    nlme::gls(y ~ sex + base * week + arm * week, long[long$id != left_out, ],
      correlation = nlme::corSymm(form = ~ visit | id), weights = nlme::varIdent(form = ~ 1 | week)
    )
  })
} else {
  suppressMessages(library(mice))
  if (job == "logreg") wide[outcomes] <- lapply(wide[outcomes], factor)
  earlier <- 1 * lower.tri(diag(ncol(wide)))
  dimnames(earlier) <- list(names(wide), names(wide))
  last <- paste(tail(outcomes, 1), "~", paste(covariates, collapse = " + "))
  seconds <- system.time({
    imputed <- mice(wide, count, job, earlier, maxit = 1, printFlag = FALSE, seed = 1)
    pool(if (job == "logreg") with(imputed, glm(as.formula(last), binomial)) else with(imputed, lm(as.formula(last))))
  })
}
cat(seconds[["elapsed"]] / count)
