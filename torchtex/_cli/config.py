"""A batch job's YAML file, and the flags that override it."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in (key for key in keys if keys.count(key) > 1):
            raise ValueError(f"the config has the key {key!r} twice; keep one")
        return super().construct_mapping(node, deep)


# YAML 1.1 would read 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)
_PATHS = ("input", "output", "controls", "masks", "targets", "others")


def read_config(path: str | None, overrides: Sequence[str]) -> dict[str, Any]:
    """Overrides are `--key value` or `--key=value`, with dots to reach into a section."""
    config = {} if path is None else _parse(Path(path).read_bytes(), path) or {}
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold keys with values, such as 'method: InverseSynthesis'")
    words = iter(overrides)
    for word in words:
        key, equals, given = word.partition("=")
        text = given if equals else next(words, None)
        if not key.startswith("--") or text is None:
            raise ValueError(f"expected --KEY VALUE to override the config, got {word!r}")
        *sections, last = key[2:].replace("-", "_").split(".")
        within = config
        for name in sections:
            within[name] = section(within, name)
            within = within[name]
        # A folder may be named 2024, or [old].
        within[last] = text if last in _PATHS and text != "null" else _parse(text, key)
    return config


def section(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    found = config.get(name)
    if not isinstance(found, dict | None):
        raise ValueError(f"{name} must hold keys with values, got {found!r}")
    return found or {}


def check_keys(config: Mapping[str, Any], known: Collection[str], prefix: str = "") -> None:
    for key in (key for key in config if key not in known):
        close = difflib.get_close_matches(str(key), known, 1)
        remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
        raise ValueError(f"unknown config key '{prefix}{key}'; {remedy}")


def _parse(text: str | bytes, name: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from error
