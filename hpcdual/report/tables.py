"""The report's tables of errors and of compared models, from the content of summary.json."""

from typing import Any

_CHECKS = {
    "local_leave_one_out": "near sites",
    "random": "near sites, refitted",
    "local_blocks": "across gaps",
    "blocks": "across gaps, refitted",
}
_MOST_COLUMNS = 8


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.0%}"


def error_rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    """For each value column and check, the root mean square error beside that of the plain mean."""
    checks, rows = record.get("validation") or {}, []
    for column, name in enumerate(record.get("value_names", ())[:_MOST_COLUMNS]):
        for method in (method for method in _CHECKS if method in checks):
            scores = {key: values[column] for key, values in checks[method].items()}
            rows.append(
                {
                    "column": name,
                    "where": _CHECKS[method],
                    "RMSE of the fit": scores["rmse"],
                    "RMSE of the plain mean": scores["rmse_of_mean"],
                    "inside 95% intervals": _percent(scores["coverage_95"]),
                }
            )
    return rows


def _numbers(value: Any) -> str:
    return " × ".join(f"{item:.4g}" for item in value) if isinstance(value, list | tuple) else f"{value:.4g}"


def describe_kernel(form: dict[str, Any]) -> str:
    """A stored form in words."""
    terms = []
    for term in (form, *form.get("plus", ())):
        text = f"ν {term['nu']:g}, " if term.get("nu") else ""
        text += f"length {_numbers(term['length_scale'])}"
        if term.get("rotation") is not None:
            text += f", turned {_numbers(term['rotation']).replace(' ×', '°,')}°"
        text = f"{term['family']}({text})"
        terms.append(text if term.get("weight") in (None, 1) else f"{term['weight']:g} · {text}")
    return " + ".join(terms)


def comparison_rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    """The candidates of the choice, the chosen one first."""
    compared = record.get("selection", {}).get("compared", ())
    return [
        {
            "": "chosen" if one["chosen"] else "",
            "kernel": describe_kernel(one["kernel"]),
            "λ": one["regularization"],
            "log-likelihood": one["log_likelihood"],
            "RMSE near sites": one["error_near"],
            "RMSE across gaps": one["error_across_gaps"],
        }
        for one in sorted(compared, key=lambda one: (not one["chosen"], -one["log_likelihood"]))
    ]
