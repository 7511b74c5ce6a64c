"""Fits and tests on rows that Dask holds in partitions, from sums over those rows.

Dask is imported only once the user has passed one of its collections.
"""
