"""The penalized path, stepwise search, double selection and the procedures. Internal."""
