"""The service report as CSV, and as a page that needs no server."""

from typing import Any

from streamd.web.files import as_csv, as_page

_FIGURES = (
    *("outages", "outage_seconds", "maintenance_seconds", "unobserved_seconds", "up_seconds", "availability"),
    *("mttr_seconds", "mtbo_seconds", "mtbo_lower_bound_seconds"),
)
_COLUMNS = ("row", "name", "site", "equipment", "from", "to", *_FIGURES, "channels", "notes")


def report_as_csv(report: dict[str, Any]) -> bytes:
    """A row for each piece of equipment, and below it one for each of its outages."""
    rows: list[dict[str, Any]] = []
    for each in report["equipment"]:
        place, remarks = {"name": each["name"], **each["labels"]}, " ".join([*each["remarks"], report["disclaimer"]])
        figures = {name: each[name] for name in _FIGURES} | {"from": report["from"], "to": report["to"]}
        rows.append({"row": "equipment", "notes": remarks} | place | figures)
        for outage in each["outage_list"]:
            texts = {"channels": "; ".join(outage["channels"]), "notes": "; ".join(map(signed, outage["notes"]))}
            times = {
                "from": outage["from"],
                "to": outage["until"] if outage["is_over"] else None,
                "outage_seconds": outage["seconds"],
            }
            rows.append({"row": "outage"} | place | times | texts)
    return as_csv(_COLUMNS, ([row.get(name) for name in _COLUMNS] for row in rows))


def signed(note: dict[str, str]) -> str:
    return note["reason"] + f" ({note['by']})" * bool(note["by"])


def report_as_page(report: dict[str, Any], zones: list[str]) -> str:
    return as_page("streamd service report", report | {"zones": zones}, "planning.js", "service.js", "service_file.js")
