"""Treatment effects: what identifies them, their estimators, and the checks of their assumptions.

`treatment.treatment_effects` is the route. It reads a `Sample`, asks `identification_step.identify`
what identifies the effect, builds an estimator, and turns its estimates into a `TreatmentEffect`.
"""
