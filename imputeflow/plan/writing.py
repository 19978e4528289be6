"""Values as a plan writes them."""

import json
import re
from typing import Any


def as_yaml(value: Any) -> str:
    """Plain where that cannot be misread, and otherwise as JSON, which YAML also reads."""
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{as_yaml(key)}: {as_yaml(item)}' for key, item in value.items())}}}"
    is_plain = isinstance(value, str) and re.fullmatch(r"([^\W\d]|\.\./)[\w./-]*", value)
    if is_plain and value.lower() not in ("true", "false", "null", "yes", "no", "on", "off", "y", "n"):
        return str(value)
    text = json.dumps(value, ensure_ascii=False, default=str)
    return "".join(each if each.isprintable() and each not in "“”„" else ascii(each)[1:-1] for each in text)
