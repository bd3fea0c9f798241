"""Where a report meets each item of a reporting guideline, and what it leaves."""

from miwols._presentation.report.document import Table
from miwols._presentation.report.request import Request
from miwols._study.specification import Specification


def strobe(request: Request, spec: Specification) -> Table:
    """List STROBE's items on the statistical methods and the results."""
    has_time = spec.outcome.has_follow_up
    subgroups = "Effects" if request.by else "None were asked for"
    gaps = (
        "Missing values and Flow of people" if spec.outcome.lost else "Missing values"
    )
    rows = [
        ("12a", "Statistical methods and confounding", "Methods"),
        ("12b", "Methods for subgroups", "Methods" if request.by else subgroups),
        ("12c", "Missing data", "Methods"),
        ("12d", "Loss to follow-up, or the sampling", "Methods"),
        ("12e", "Sensitivity analyses", "Sensitivity"),
        (
            "13",
            "Numbers at each stage, and why people were left out",
            "Flow of people. Add the stages before this data set.",
        ),
        ("14a", "Characteristics of the participants", "Baseline"),
        ("14b", "Missing values of each variable", gaps),
        (
            "14c",
            "Follow-up time",
            "Table 1" if has_time else "Not in the data. Add it if it applies.",
        ),
        ("15", "Outcome events, or summary measures", "Table 1"),
        (
            "16a",
            "Unadjusted and adjusted estimates, and the confounders",
            "Table 1. Add why each confounder was chosen.",
        ),
        (
            "16b",
            "Boundaries of categories",
            "Baseline, as far as their labels give them",
        ),
        ("16c", "Absolute measures beside relative ones", "Table 1"),
        (
            "17",
            "Other analyses",
            "Effects and Sensitivity" if request.by else "Sensitivity",
        ),
    ]
    caption = f"Items 12 to 17 of STROBE{request.cite('strobe_2007')}"
    return Table(caption, ["Item", "Subject", "Where"], rows, words=True)


def target(request: Request, has_sensitivity: bool) -> Table:
    """List what TARGET asks of an emulated trial's methods and results."""
    rows = [
        (
            "The target trial's protocol, and how the data emulate it",
            "The target trial. Add the criteria that chose these people.",
        ),
        ("Identifying assumptions, and the plan of analysis", "Methods"),
        ("The flow of participants", "Flow of people"),
        ("Baseline data", "Baseline"),
        ("Follow-up, and why it ended", "Table 1, Flow of people and Followers"),
        ("Missing data", "Missing values"),
        ("Outcomes under each strategy, and the effects", "Table 1"),
        (
            "Additional analyses",
            "Sensitivity" if has_sensitivity else "None here. Add any that were made.",
        ),
    ]
    caption = (
        f"What TARGET asks of the methods and results{request.cite('target_2025')}"
    )
    return Table(caption, ["Subject", "Where"], rows, words=True)
