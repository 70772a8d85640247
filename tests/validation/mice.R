# Rscript mice.R FILE METHOD M: each imputation's mean of the last outcome by arm, then mice's pooled regression.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mice))
wide <- read.csv(arguments[1])
method <- arguments[2]
outcomes <- grep("^y", names(wide), value = TRUE)
# Unordered, so that they predict as indicators. With polynomial contrasts and an empty level, mice drops a real term.
if (method %in% c("logreg", "polr", "polyreg")) wide[outcomes] <- lapply(wide[outcomes], factor)
imputed <- mice(wide, as.integer(arguments[3]), method, 1 * lower.tri(diag(ncol(wide))), maxit = 1, printFlag = FALSE, seed = 1)
fits <- lapply(complete(imputed, "all"), function(d) lm(as.numeric(as.character(d[[ncol(d)]])) ~ arm + base, d))
each <- t(sapply(fits, function(fit) c(coef(fit), vcov(fit))))
pooled <- pool(as.mira(fits))$pooled
joint <- if (requireNamespace("mitml", quietly = TRUE)) {
  nulls <- lapply(fits, function(fit) lm(fit$model[[1]] ~ 1))
  mitml::testModels(fits, nulls, method = "D1", df.com = df.residual(fits[[1]]))$test[c(1, 3, 4)]
}
numbers <- function(x) paste0("[", paste(sprintf("%.17g", x), collapse = ","), "]")
parts <- list(each = t(each), estimate = pooled$estimate, variance = pooled$t, df = pooled$df, fmi = pooled$fmi, joint = joint)
cat("{", paste0('"', names(parts), '":', sapply(parts, numbers), collapse = ","), "}")
