"""Does cost sharing reduce visits to the doctor? The RAND Health Insurance Experiment.

The response counts visits: a third are zeros, and a few exceed 50. No transformation is chosen.
"""

import statsmodels.api as sm

import nbcreg

data = sm.datasets.randhie.load_pandas().data

# Every column and all of their interactions are candidates; the plan's terms always stay in.
# The three states of health exclude each other, so their products are left out.
formula = "mdvis ~ (.)**2 - hlthg:hlthf - hlthg:hlthp - hlthf:hlthp"
model = nbcreg.nbc(formula, data, unpenalized=["lncoins", "idp"])
results = model.fit()
print(results.summary())

# Is the response to the coinsurance rate the same in every state of health?
test = results.linear_hypothesis("lncoins:hlthg = 0, lncoins:hlthf = 0, lncoins:hlthp = 0")
print(test.summary())
print(test.table())
