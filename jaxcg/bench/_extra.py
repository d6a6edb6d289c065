"""The check that the `bench` extra is installed."""

import importlib.util

_NEEDED = ("pandas", "matplotlib", "jinja2", "openpyxl", "charset_normalizer", "PIL")


def require() -> None:
    """Fail before a long study starts, not when its report is due."""
    missing = [name for name in _NEEDED if importlib.util.find_spec(name) is None]
    if missing:
        raise ImportError(
            f"this needs jaxcg's bench extra (missing: {', '.join(missing)}). "
            'In a clone of jaxcg, run: pip install ".[bench]"'
        )
