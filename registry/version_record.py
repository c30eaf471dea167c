"""What a version's page in the MLflow UI says of its promotions.

The description opens with a headline: the gate's last verdict, or a rollback. A rule follows, then the text that the
version was registered with, and then a line for each move. Each move is also a `history.*` tag, since a description
has room for only so many.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from registry.provenance import user_name
from registry.versions import Registry, Version

_LONGEST_DESCRIPTION = 4800  # MLflow keeps 5,000 characters
_LONGEST_HEADLINE = 2400
_RULE = "\n\n---\n\n"
_HEADLINE = re.compile(rf"\A\*\*(Refused|Passed|Forced|Withdrawn|Released) .*?{_RULE}", re.DOTALL)


def plain(text: str) -> str:
    """Return text that Markdown shows as it is."""
    return re.sub(r"[^\w\s.,;:'()%±-]|_", lambda mark: f"&#{ord(mark[0])};", text)


def set_headline(registry: Registry, version: Version, verdict: str, sentence: str, points: Sequence[str] = ()) -> None:
    """Open the description with this verdict, in place of the last one.

    Args:
        verdict: It begins with "refused", "passed", "forced", "withdrawn" or "released", by which it is found again.
        sentence: Markdown that follows the verdict.
        points: Plain text for a list below it. Those for which there is no room are counted.
    """
    headline = f"**{verdict[0].upper()}{verdict[1:]}** ({_now()}, {plain(user_name())}). {sentence}\n"
    for index, point in enumerate(points):
        line = f"\n- {plain(' '.join(point.split()))}"
        if len(headline + line) > _LONGEST_HEADLINE:
            headline += f"\n- and {len(points) - index} more"
            break
        headline += line
    body = _HEADLINE.sub("", _latest(registry, version).description)
    _describe(registry, version, headline.rstrip()[: _LONGEST_HEADLINE + 100] + _RULE, body)


def record_move(
    registry: Registry, version: Version, action: str, reason: str, figures: str = "", link: str = ""
) -> None:
    """Add a promotion or a rollback to the version's history. `link` is Markdown, and leads to the gate's tables."""
    version = _latest(registry, version)
    when = _now()
    reason = " ".join(reason.split())
    key = f"history.{1 + max(_history(version), default=0):03}"
    registry.tag(version, {key: f"{when}, {user_name()}: {action}: {reason}. {figures}"})
    line = f"- {when}, {plain(user_name())}: **{action}**: {plain(reason)}. {link or plain(figures)}"
    body = _HEADLINE.sub("", version.description)
    _describe(registry, version, version.description.removesuffix(body), f"{body}\n{line}")


def last_move(version: Version) -> str:
    """Return when, by whom and how the version last moved. It is empty if there is no record."""
    history = _history(version)
    return ": ".join(history[max(history)].split(": ")[:2]) if history else ""


def _describe(registry: Registry, version: Version, headline: str, body: str) -> None:
    """Store the description. If it is too long, the oldest moves are left out."""
    lines = body.split("\n")
    while len(headline + "\n".join(lines)) > _LONGEST_DESCRIPTION and len(lines) > 1:
        lines.pop(next((index for index, line in enumerate(lines) if line.startswith("- ")), 0))
    description = (headline + "\n".join(lines))[:_LONGEST_DESCRIPTION]
    registry.client.update_model_version(version.model, str(version.number), description)


def _latest(registry: Registry, version: Version) -> Version:
    return registry.version(version.topology, version.number)


def _now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _history(version: Version) -> dict[int, str]:
    found = ((re.fullmatch(r"history\.(\d{1,9})", tag), text) for tag, text in version.tags.items())
    return {int(match[1]): text for match, text in found if match}
