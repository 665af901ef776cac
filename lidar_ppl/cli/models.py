"""lidar-ppl models"""

import inspect

_BY_DEFAULT = {
    "surface": " (the default)",
    "layers": " (taken by default where the photons show further surfaces)",
}


def models() -> None:
    """List the models, with their options and defaults."""
    from lidar_ppl.models import BY_NAME

    for name, kind in BY_NAME.items():
        summary = (inspect.getdoc(kind) or "").splitlines()[0]
        print(f"{name}{_BY_DEFAULT.get(name, '')}\n  {summary}")
        settings = kind().settings()
        for option, (_, meaning, learned, *_) in kind.options.items():
            value = settings.get(option)
            shown = "learned" if learned and value is None else str(value).lower()
            print(f"    {option:<24}{shown:<10}{meaning}")
        print()
