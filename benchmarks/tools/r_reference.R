# Fit the reference models to the CSV files in a folder, and print them as JSON.
suppressMessages({library(rms); library(ordinal); library(survival); library(clubSandwich)})
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], name))
numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
entry <- function(name, ...) {
  parts <- list(...)
  sprintf(' "%s": {%s}', name,
          paste(sprintf('"%s": %s', names(parts), sapply(parts, numbers)), collapse = ", "))
}
wages <- read("wage2")
# clm's Hessian is dense, so it gets fewer cutpoints than orm.
wages$level <- factor(wages$wage %/% 50)
terms <- c("educ", "exper", "tenure", "IQ", "married", "south", "urban", "hours")
tight <- clm.control(gradTol = 1e-8, relTol = 1e-10)
by_clm <- function(name, link, scale = ~1) {
  fit <- function(used) clm(reformulate(used, "level"), scale, data = wages, link = link, control = tight)
  whole <- fit(terms)
  kept <- -seq_along(whole$alpha)
  entry(name, params = coef(whole)[kept], bse = sqrt(diag(solve(whole$Hessian)))[kept],
        llf = logLik(whole), aic = AIC(whole), lr = 2 * (logLik(whole) - logLik(fit(terms[-(2:3)]))))
}
lines <- c()
for (link in c("probit", "logit", "cloglog", "loglog")) {
  lines <- c(lines, by_clm(paste("clm", link), link),
             by_clm(paste("clm scale", link), link, ~ south + tenure))
}
# orm's link is that of exceeding a value, which mirrors the two Gumbel laws.
families <- c(probit = "probit", logit = "logistic", cloglog = "loglog", loglog = "cloglog")
for (link in names(families)) {
  fit <- do.call(orm, list(reformulate(terms, "wage"), wages, family = families[[link]],
                           eps = 1e-10, maxit = 100))
  lines <- c(lines, entry(paste("orm", link), params = coef(fit)[terms], llf = logLik(fit),
                          bse = sqrt(diag(vcov(fit)))[terms]))
}
recid <- read("recid")
fit <- survreg(Surv(durat, 1 - cens) ~ workprg + priors + tserved + felon + alcohol + drugs + black +
                 married + educ + age, recid, dist = "lognormal")
lines <- c(lines, entry("survreg", params = coef(fit)[-1] / fit$scale))
# Columns that are constant within clusters, where the definitions of CR2 coincide.
panel <- read("wagepan")
fit <- glm(union ~ educ + black + hisp, binomial, panel, control = glm.control(1e-14, 50))
tests <- coef_test(fit, "CR2", cluster = panel$nr)[-1, ]
joint <- Wald_test(fit, constrain_zero(3:4), "CR2", cluster = panel$nr, test = "HTZ")
lines <- c(lines, entry("CR2 logit", bse = tests$SE, df = tests$df_Satt, pvalues = tests$p_Satt,
                        joint = c(joint$Fstat, joint$df_denom, joint$p_val)))
fit <- lm(lwage ~ educ + exper + union + married, panel)
tests <- coef_test(fit, "CR2", cluster = panel$nr)[-1, ]
joint <- Wald_test(fit, constrain_zero(3:5), "CR2", cluster = panel$nr, test = "HTZ")
lines <- c(lines, entry("CR2 linear", bse = tests$SE, df = tests$df_Satt, pvalues = tests$p_Satt,
                        joint = c(joint$Fstat, joint$df_denom, joint$p_val)))
# A made-up survey of the same men: 8 strata of 2 or 3 clusters. A subpopulation lacks two clusters.
row <- seq_len(nrow(wages)) - 1
wages <- transform(wages, stratum = row %/% 117, psu = row %% (2 + (row %/% 117) %% 2), w = 1 + sibs)
design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = wages, nest = TRUE)
by_design <- function(name, formula, design, ...) {
  fit <- survey::svyglm(formula, design, control = glm.control(1e-14, 50), ...)
  joint <- survey::regTermTest(fit, tail(labels(terms(formula)), 2), df = survey::degf(design))
  entry(name, params = coef(fit)[-1], bse = survey::SE(fit)[-1], df = survey::degf(design),
        wald = joint$Ftest * joint$df)
}
lines <- c(lines, by_design("survey logit", urban ~ educ + age + black, design, family = quasibinomial),
           by_design("survey means", wage ~ married, design),
           by_design("survey subpopulation", lwage ~ educ + age + black, subset(design, !(stratum < 2 & psu == 0))))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
