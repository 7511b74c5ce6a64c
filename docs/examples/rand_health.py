"""Does paying for care reduce visits to the doctor? The RAND Health Insurance Experiment.

The response counts visits: a third are zeros, and a few exceed 50. No transformation is chosen.
The public extract does not say which rows are of one family, so its errors cannot be clustered.
"""

import statsmodels.api as sm

import nbcreg

data = sm.datasets.randhie.load_pandas().data
data["pays"] = data.lncoins > 0  # a share of each bill, by random assignment
data["health"] = data.hlthg + 2 * data.hlthf + 3 * data.hlthp
results = nbcreg.nbc("mdvis ~ pays + idp + physlm + disea + C(health)", data).fit()

print(results.treatment_effect("pays").tidy().round(3))  # by how many visits?
print(results.treatment_effect("pays", relative=True).tidy().round(3))  # by what share?
