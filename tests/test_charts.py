import base64
import io
import re

import numpy as np
from PIL import Image

from hpcdual.report.charts import Chart


def test_a_map_shows_its_values_upright_and_leaves_blanks_clear():
    chart = Chart((0, 1), (0, 1), ("x", "y"))
    chart.image(np.array([[-5, 1], [np.nan, 2], [0, 9]]), (0, 2), ("#000000", "#fe6400"))
    content = base64.b64decode(re.search(r'base64,([^"]*)', chart.svg())[1])
    pixels = np.array(Image.open(io.BytesIO(content)).convert("RGBA"))
    assert pixels[..., 3].tolist() == [[255, 255, 255], [255, 0, 255]]
    assert pixels[0, :, :3].tolist() == [[127, 50, 0], [254, 100, 0], [254, 100, 0]]
    assert not pixels[1, [0, 2], :3].any()
