"""Small SVG charts. Importing Matplotlib would take as long as the rest of a short run."""

import base64
import io
from dataclasses import dataclass
from html import escape

import numpy as np
from PIL import Image

_WIDTH, _LEFT, _TOP, _BOTTOM = 420, 66, 12, 42
_SHADES = 255  # Of a picture. The last value of a byte stands for a blank.
SEQUENTIAL = ("#1b1442", "#343a8c", "#2a6f9e", "#279a93", "#6cbf68", "#cdd94a", "#fdf3a6")
WARM = ("#fffaf0", "#fbd9a0", "#f0964f", "#c94b3b", "#6e1440")
INK, ALARM = "#2a6f9e", "#d0021b"
LINES = INK, "#d9730d", "#2e8b57", "#8e44ad"


@dataclass(frozen=True)
class Figure:
    """`markup` is safe HTML. The other two are plain text."""

    section: str
    caption: str
    markup: str


def png_url(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()


def colours(fractions: np.ndarray, palette: tuple[str, ...]) -> np.ndarray:
    """RGB bytes along a new last axis."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in palette])
    stops = np.linspace(0, 1, len(palette))
    return np.stack([np.interp(fractions, stops, channel) for channel in anchors.T], axis=-1).astype(np.uint8)


def _image_url(fractions: np.ndarray, palette: tuple[str, ...]) -> str:
    """A byte a pixel, which packs faster than RGBA. NaN is transparent."""
    shades = np.where(np.isfinite(fractions), (fractions.clip(0, 1) * (_SHADES - 1)).round(), _SHADES)
    image, buffer = Image.fromarray(shades.astype(np.uint8)), io.BytesIO()
    image.putpalette(colours(np.arange(_SHADES + 1) / (_SHADES - 1), palette).tobytes())
    image.save(buffer, "png", compress_level=3, transparency=_SHADES)
    return png_url(buffer.getvalue())


def _span(low: float, high: float) -> tuple[float, float]:
    pad = 0.0 if high - low > 1e-12 * abs(high) else abs(high) * 0.01 or 1.0
    return low - pad, high + pad


def _ticks(low: float, high: float, most: int = 5) -> list[float]:
    power = 10.0 ** np.floor(np.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= most)
    return [
        float(f"{k * step:.14g}") + 0.0
        for k in range(int(np.ceil(low / step - 1e-9)), int(np.floor(high / step + 1e-9)) + 1)
    ]


def _labelled_ticks(low: float, high: float, *, log: bool) -> list[tuple[float, str]]:
    """On a short logarithmic axis, 2 and 5 stand between the powers of ten."""
    if not log:
        return [(tick, f"{tick:.8g}") for tick in _ticks(low, high)]
    if high - low > 2.5:
        ticks = [tick for tick in _ticks(low, high, 6) if tick == round(tick)]
    else:
        ticks = [power + np.log10(k) for power in range(int(np.floor(low)), int(high) + 1) for k in (1, 2, 5)]
    return [(tick, f"{10**tick:.4g}") for tick in ticks if low <= tick <= high]


class Chart:
    """Axes to draw on. With `log`, y holds base-10 logarithms, and with `log_x`, x does."""

    def __init__(
        self,
        x: tuple[float, float],
        y: tuple[float, float],
        labels: tuple[str, str],
        aspect: float = 0.7,
        log: bool = False,
        log_x: bool = False,
    ) -> None:
        self._x, self._y, self._labels, self._log = _span(*x), _span(*y), labels, log
        self._log_x = log_x
        aspect = float(np.clip(aspect, 0.25, 1.9))
        self._width = _WIDTH * min(1, 1.25 / aspect)
        self._height, self._right = self._width * aspect, 16.0
        self._marks: list[str] = []

    def _place(self, x: np.ndarray | float, y: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        across, up = (
            (np.asarray(x) - self._x[0]) / np.ptp(self._x),
            (np.asarray(y) - self._y[0]) / np.ptp(self._y),
        )
        return _LEFT + self._width * across, _TOP + self._height * (1 - up)

    def _path(self, x: np.ndarray, y: np.ndarray) -> list[str]:
        places = np.column_stack(self._place(x, y))
        return [f"{a:.1f},{b:.1f}" for a, b in places[np.isfinite(places[:, 1])].tolist()]

    def line(self, x: np.ndarray, y: np.ndarray, *, guide: bool = False, colour: str = INK) -> None:
        style = 'stroke="#777" stroke-dasharray="4 3"' if guide else f'stroke="{colour}" stroke-width="1.8"'
        self._marks.append(f'<polyline fill="none" {style} points="{" ".join(self._path(x, y))}"/>')

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        outline = " ".join(self._path(x, low) + self._path(x, high)[::-1])
        self._marks.append(f'<polygon fill="{INK}" opacity="0.2" points="{outline}"/>')

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str = INK, size: float = 4) -> None:
        strokes = "".join(f"M{point}h0" for point in self._path(x, y))
        self._marks.append(
            f'<path stroke="{colour}" stroke-width="{size}" stroke-linecap="round" opacity="0.6" '
            f'd="{strokes}"/>'
        )

    def label(self, x: float, y: float, text: str, colour: str) -> None:
        """Beside a point, on the side of the middle."""
        across, up = map(float, self._place(x, y))
        is_left = across < _LEFT + self._width / 2
        self._text(
            across + (9 if is_left else -9), up + 4, text, "start" if is_left else "end", f' fill="{colour}"'
        )

    def legend(self, colours: dict[str, str]) -> None:
        """In the lower right corner."""
        for line, (text, colour) in enumerate(reversed(colours.items())):
            self._text(
                _LEFT + self._width - 8,
                _TOP + self._height - 8 - 15 * line,
                text[:40],
                "end",
                f' fill="{colour}"',
            )

    def _picture(self, url: str, left: float, width: float) -> None:
        box = f'x="{left:.1f}" y="{_TOP}" width="{width:.1f}" height="{self._height:.1f}"'
        self._marks.append(f'<image {box} preserveAspectRatio="none" href="{url}"/>')

    def image(self, values: np.ndarray, limits: tuple[float, float], palette: tuple[str, ...]) -> None:
        """`values` (nx, ny) fill the axes, with a colour bar beside them."""
        low, high = _span(*limits)
        self._picture(_image_url((values.T[::-1] - low) / (high - low), palette), _LEFT, self._width)
        bar = _LEFT + self._width + 12
        self._picture(_image_url(np.linspace(1, 0, 64)[:, None], palette), bar, 12)
        for tick in _ticks(low, high):
            self._text(
                bar + 16, _TOP + self._height * (high - tick) / (high - low) + 4, f"{tick:.8g}", "start"
            )
        self._right = 90

    def _text(self, x: float, y: float, text: str, anchor: str = "middle", extra: str = "") -> None:
        self._marks.append(
            f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(text)}</text>'
        )

    def svg(self) -> str:
        bottom = _TOP + self._height
        for tick, text in _labelled_ticks(*self._x, log=self._log_x):
            self._text(float(self._place(tick, 0)[0]), bottom + 16, text)
        for tick, text in _labelled_ticks(*self._y, log=self._log):
            self._text(_LEFT - 5, float(self._place(0, tick)[1]) + 4, text, "end")
        self._text(_LEFT + self._width / 2, bottom + 35, self._labels[0][:50])
        self._text(-_TOP - self._height / 2, 11, self._labels[1][:40], extra=' transform="rotate(-90)"')
        box = f'x="{_LEFT}" y="{_TOP}" width="{self._width:.1f}" height="{self._height:.1f}"'
        frame = f'<rect {box} fill="none" stroke="#999"/>'
        size = f"{_LEFT + _WIDTH + self._right:.0f} {bottom + _BOTTOM:.0f}"
        return f'<svg viewBox="0 0 {size}" role="img" font-size="12">{"".join(self._marks)}{frame}</svg>'
