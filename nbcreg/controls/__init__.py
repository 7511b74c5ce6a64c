"""How the control variables enter the model: linearly, through splines, or through a regressor.

This package is internal. `forms` has one class for each value of `fit(controls=...)`. `dictionary`
chooses splines and interactions, `learning` cross-fits a scikit-learn regressor, and `expansions`
turns either into extra columns of the design. The method is described in docs/flexible.md.
"""
