"""What this feature says in its summaries and warnings."""


def of_event_study(always: int, unmatched: int, late: int, leads: int) -> list[str]:
    text = [
        "Assumed: without the treatment, trends would have been parallel in g(y), and no unit "
        "acted ahead of it. Leads compare with the periods before them, and test that in part."
        if leads
        else "Assumed: without the treatment, trends would have been parallel in g(y), and no unit "
        "acted ahead of it. No lead could be estimated to test that."
    ]
    if always or unmatched:
        text.append(
            f"Left out: {always} units that are always treated, and {unmatched} treated rows in "
            "periods, or other absorbed levels, with no untreated row to compare."
        )
    if late:
        text.append(
            f"{late} units lack the period before their first treated row, which was taken as "
            "their adoption."
        )
    return text
