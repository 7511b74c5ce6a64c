"""Test linear hypotheses among more columns than rows, which is the job of Zhou and Zou's paper.

The data are simulated, so the truth is known: schooling raises wages, and a union does not. Both
go with a control that matters, which is hidden among 1000. The fit is not told the scale.
"""

import numpy as np
import pandas as pd

import nbcreg

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(200, 1000))).add_prefix("z")  # 200 rows, 1000 controls
data["school"] = data.z0 + rng.normal(size=200)
data["union"] = data.z1 + rng.normal(size=200)  # goes with wages, but has no effect
data["wage"] = np.exp(0.5 * data.school + data.z0 + data.z1 + rng.normal(size=200))

results = nbcreg.nbc("wage ~ .", data).fit()
for hypothesis in ["school = 0", "union = 0", "z0 = z1"]:
    print(f"{hypothesis}: p = {results.linear_hypothesis(hypothesis).pvalue:.2g}")
