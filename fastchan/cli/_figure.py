"""Making and saving the commands' pictures. Matplotlib is optional, and is loaded here only."""

from pathlib import Path
from typing import Any

from fastchan.io.output import check_output, open_output


def _format(path: Path) -> str:
    return path.suffix.lower().lstrip(".") or "png"


def new_figure(path: Path, size: tuple[float, float], *, inputs: tuple[Path, ...] = ()) -> Any:
    """An empty figure, `size` inches large. Call it before the work: it checks that `path` can be saved."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs Matplotlib: pip install matplotlib") from None
    if _format(path) not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .pdf, .svg or .jpg")
    check_output(path, inputs=inputs)
    return Figure(figsize=size, dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with open_output(path) as file:
        figure.savefig(file, format=_format(path))
