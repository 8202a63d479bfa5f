"""Text from elsewhere made fit to show: no secrets, and no traces."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

#: Each has what may be shown in its first group, and the secret in its second.
_CREDENTIALS = (
    # Before an @, a port is told from a password by the path that follows it.
    re.compile(r"(?i)(s3[an]?://)([^/\s:@]*:(?!\d+/)[^\s@]+)(?=@)"),
    re.compile(r"(://[^/\s:@]*:)(?!\d+/)([^\s@]+(?:@[^\s@/]+)*)(?=@)"),
    re.compile(
        r"(?i)((?:password|pwd|token|secret|sig|signature|credential"
        r"|(?:access|secret|account|api)[._-]?key(?:_?id)?)=)([^\s&;]+)"
    ),
    re.compile(r"()\b((?:AKIA|ASIA)[A-Z0-9]{16})\b"),
)
_SECRET_NAME = re.compile(r"(?i)secret|password|token|(access|account|storage|encryption)[._]?key")
#: A shorter value in the environment is no real key, and hiding it would garble the text.
_LEAST_KEY = 8


def secrets_among(settings: Mapping[str, str]) -> dict[str, str]:
    """The settings whose names say that they are keys."""
    return {
        name: value
        for name, value in settings.items()
        if len(value) >= _LEAST_KEY and _SECRET_NAME.search(name)
    }


def scrub(text: str, options: Mapping[str, str]) -> str:
    """`text` without the values of `options`, a cloud's keys, or credentials inside a URL."""
    cloud = {name: os.environ[name] for name in os.environ if name.startswith(("AWS_", "AZURE_"))}
    secrets = {*options.values(), *secrets_among(cloud).values()}
    for form in _CREDENTIALS:
        secrets.update(found[2] for value in options.values() for found in form.finditer(value))
    for secret in sorted(filter(str.strip, secrets), key=len, reverse=True):
        # A short value such as "1" is hidden only where it stands alone, to keep the text legible.
        pattern = re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)"
        text = re.sub(pattern, "***", text, flags=re.IGNORECASE)
    for form in _CREDENTIALS:
        text = form.sub(r"\1***", text)
    return text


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
