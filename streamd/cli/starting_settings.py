"""Writes the settings that `inspect` suggests."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from streamd.config.errors import printable

if TYPE_CHECKING:
    from streamd.ingest.guessing.suggestions.rules import Suggestion

_HEADING = "# Settings to start from. Add limits and lead_time to the channels that have them.\n"
EXAMPLES = """
# To watch a broker and to send alerts, take the # off these lines, and put in your own addresses.
# mqtt: {url: "mqtt://127.0.0.1:1883"}
# sinks:
#   - {type: email, url: "smtp://127.0.0.1:25", from: streamd@example.org, to: [crew@example.org]}
"""


def _dumped(value: Any, **style: Any) -> str:
    import yaml

    class Plain(yaml.SafeDumper):
        def ignore_aliases(self, data: Any) -> bool:
            return True

    text: str = yaml.dump(value, Dumper=Plain, sort_keys=False, allow_unicode=True, **style)
    return text


def _comment(text: str) -> str:
    return f"# {printable(text, 1000)}.\n"


def starting_settings(
    sources: Mapping[str, Any], *, reasons: Sequence[str] = (), rules: Sequence["Suggestion"] = (), **more: Any
) -> str:
    """`reasons` are those for the sources."""
    text = _HEADING + "".join(map(_comment, reasons)) + (_dumped(dict(sources)) if sources else "")
    text += _dumped({"channels": [{"match": "**", "false_alarm_every": "365d"}]})
    for reason, rule in rules:
        text += _comment(reason) * bool(reason) + (
            f"- {_dumped(rule, default_flow_style=True, width=1 << 20)}" if rule else ""
        )
    return text + (_dumped(more) if more else "")
