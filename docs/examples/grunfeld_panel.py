"""Does a firm's market value drive its investment? Grunfeld's 11 firms, from 1935 to 1954.

Investment runs from 1 to 1500. The firms and years are absorbed, and CR2 allows for so few firms.
"""

import numpy as np  # noqa: F401 (the formula uses it)
import statsmodels.api as sm

import nbcreg

data = sm.datasets.grunfeld.load_pandas().data
model = nbcreg.nbc("invest ~ np.log(value) + np.log(capital) | firm + year", data)
results = model.fit(penalty=None, cov_type="CR2", cov_kwds={"groups": "firm"})
print(results.summary())
print(results.linear_hypothesis("np.log(value) = 0"))
print(results.nearest_power())
