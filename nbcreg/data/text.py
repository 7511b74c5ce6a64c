"""Checks for text columns that are probably not the categories they appear to be.

Spreadsheets and survey files yield dates and amounts as text, one level in several spellings, and
numbers that value labels have turned into categories.
"""

import re
import unicodedata
from collections import Counter
from numbers import Real
from typing import Any

import pandas as pd

from .._support.checks import listing
from .._support.warnings import DataWarning

MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_YEAR = r"('?\d\d|\d{4})"
_GAP = r"[-/., ]*"
# A date or a period, such as "3rd March 2020", "03/2020" or "2020Q1".
_SPELLED_DATE = re.compile(
    rf"{_WEEKDAY}(({_YEAR}{_GAP})?({_DAY}{_GAP})?{MONTH}{_GAP}({_DAY}{_GAP})?({_YEAR})?"
    r"|\d\d?[-/.]\d{4}|\d{4}[-/. ]?[mqw/]\d\d?|q[1-4][-/ ]?\d{2,4}"
    r"|\d{1,4}[-/. ]+\d\d?[-/. ]+\d{1,4}|\d{4}年\d\d?月(\d\d?日)?)([ ,T].*\d:\d\d.*)?",
    re.IGNORECASE,
)
# A number with a currency or a unit, such as "USD 12" or "3.5 kg". The groups capture those two.
_AMOUNT = re.compile(
    r"[-+(]?([A-Z]{3} |(?:EUR|USD|GBP|CHF|Rs|kr)\.? ?|[A-Z]{0,2}[$¢-¥₠-₿] ?)?"
    r"[-+]?\d[\d.,' ]*([^\d\s.,-]\D{0,14}[23]?)?"
)

# A survey's label for a missing answer, such as "-9. Refused".
_NONRESPONSE = re.compile(
    r"(?i)[-.\d\s]*(refus|declin|don.?t know|do not know|no answer|not (applicable|asked|stated)"
    r"|missing|inapplicable|unknown|(dk|na|n/a|iap|niu)$)"
)
# The advice for a column that Stata's or SPSS's value labels have made categorical.
READ_VALUES = (
    "To keep the numbers, read the file with convert_categoricals=False, and set any codes for "
    "missing answers to NaN."
)


def formula_name(name: str) -> str:
    """Return a column's name as it must be written in a formula."""
    return name if name.isidentifier() else f"Q({name!r})"


def _plain(text: str) -> str:
    """Return text in Unicode's NFKC form, without invisible characters or extra spaces."""
    if text.isascii():
        return " ".join(text.split())
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def level_warnings(label: str, levels: list[Any]) -> list[DataWarning]:
    """Warn of levels that are blank, or that seem to be one level written in different ways."""
    plain = {level: _plain(level).casefold() for level in levels if isinstance(level, str)}
    spellings = Counter(plain.values())
    messages = []
    if alike := [level for level, text in plain.items() if spellings[text] > 1]:
        messages.append(
            f"{label!r} has levels that differ only in case, spaces or Unicode form: "
            f"{listing(alike)}. If they are the same, apply "
            ".str.normalize('NFKC').str.lower().str.split().str.join(' ')."
        )
    numbers = {float(level) for level in levels if plain and isinstance(level, Real)}
    if also_numbers := [
        level for level in plain if numbers and pd.to_numeric(level, "coerce") in numbers
    ]:
        messages.append(
            f"{label!r} has levels that occur both as numbers and as text: "
            f"{listing(also_numbers)}. If they are the same, apply pd.to_numeric or .astype(str)."
        )
    if "" in spellings:
        messages.append(
            f"{label!r} has blank cells, which became one level. If they are missing values, apply "
            r".replace(r'^\s*$', np.nan, regex=True)."
        )
    return [DataWarning(text) for text in messages]


def category_warnings(name: str, levels: list[Any]) -> list[DataWarning]:
    """Warn if a text column became dummies without C(...), but seems to hold dates or amounts."""
    sample = [_plain(level) for level in levels[:2000] if isinstance(level, str)]
    dates = [
        text for text in sample if _SPELLED_DATE.fullmatch(text) and any(map(str.isdigit, text))
    ]
    amounts = [match.groups() for match in map(_AMOUNT.fullmatch, sample) if match]
    # Amounts must share a few units, or labels such as "1 poor" and "2 fair" would count.
    if len(dates) >= max(3, 0.8 * len(sample)):
        problem = "holds dates. To use them as a number, apply pd.to_datetime and take the year"
    elif len(amounts) >= max(4, 0.8 * len(sample)) and len(set(amounts)) <= len(amounts) / 2:
        problem = "holds numbers with a unit. To use them so, strip it and apply pd.to_numeric"
    else:
        return []
    return [
        DataWarning(
            f"Column {name!r}, with {listing(sample, 2)}, became dummies but {problem}. If the "
            f"dummies are meant, write C({formula_name(name)})."
        )
    ]


def identifier_warnings(label: str, values: pd.Series | pd.Index) -> list[DataWarning]:
    """Return the `level_warnings` for the labels of clusters, groups or absorbed factors."""
    if values.dtype.kind in "fiubmM":
        return []
    return level_warnings(label, values.dropna().unique().tolist())


def value_label_problem(name: str, values: pd.Series) -> str | None:
    """Return a message if a categorical mixes numbers with value labels, and else None.

    pandas reads a partly labelled numeric column of a Stata or SPSS file in this way.
    """
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    levels = values.cat.categories.tolist()
    labels = [level for level in levels if isinstance(level, str)]
    if not labels or not any(isinstance(level, Real) for level in levels):
        return None
    return (
        f"Column {name!r} holds numbers with the value labels {listing(labels, 4)}. {READ_VALUES}"
    )


def nonresponse_labels(levels: list[Any]) -> list[str]:
    """Return the levels that look like a survey's labels for a missing answer."""
    return [level for level in levels if isinstance(level, str) and _NONRESPONSE.match(level)]
