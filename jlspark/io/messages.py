"""Text from elsewhere made fit to show: no secrets, and no traces."""

from __future__ import annotations

import re
from collections.abc import Mapping

_CREDENTIALS = re.compile(r"(?i)(://[^/\s:@]*:|(?:password|pwd|token|secret|sig)=)([^\s@&;]+)")


def scrub(text: str, options: Mapping[str, str]) -> str:
    """`text` without the values of `options`, or credentials inside a URL."""
    secrets = set(options.values())
    secrets.update(found[2] for value in options.values() for found in _CREDENTIALS.finditer(value))
    for secret in sorted(filter(str.strip, secrets), key=len, reverse=True):
        # A short value such as "1" is hidden only where it stands alone, to keep the text legible.
        pattern = re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)"
        text = re.sub(pattern, "***", text, flags=re.IGNORECASE)
    return _CREDENTIALS.sub(r"\1***", text)


def root_cause(text: str) -> str:
    """The one line of a Java or Python trace that says what went wrong."""
    lines = [line for line in text.splitlines() if line.strip()] or ["no reason given"]
    if "Traceback (most recent call last)" in text:
        causes = [line for line in lines if re.match(r"[\w.]+(Error|Exception): ", line)]
    else:
        causes = [line for line in lines if line.startswith(("Caused by: ", ": "))]
    cause = causes[-1] if causes else lines[0]
    cause = re.sub(r"^(Caused by)?: |(\w+\.)+\w*(Exception|Error):? ?", "", cause)
    return cause.partition(" SQLSTATE")[0][:500].strip(" .") or "no reason given"
