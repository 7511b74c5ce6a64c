"""Formulas: from text to terms to design columns, for fitted and for new rows. Internal.

The words are patsy's. A *factor* is a column of the data or a piece of Python code, such as x or
np.log(x), whether numeric or categorical. A *term* is a product of factors, such as a:b, and gives
one or more columns of the design matrix.

`algebra` parses the text into terms, `evaluator` runs each factor's code, and `coding` chooses the
contrasts and names the columns. `build` drives those steps, and records in a `layout` how to make
the same columns for new rows.
"""
