"""Small studies of each kind, with hostile names, and a reader of the page."""

import functools
from html.parser import HTMLParser

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial

import jaxanova as ja

HOSTILE = '</script><img src=x onerror="window.ran=1">$\\x$'
N, SIZE = 16, 2100
TABLE = pd.DataFrame({"group": ["control", HOSTILE] * (N // 2)})
CONTROL = (TABLE["group"] == "control").to_numpy()
# About SPM's bounding box, at 12 mm. The header's code is "aligned", as SPM writes it.
SHAPE = (14, 15, 10)
AFFINE = np.array([[-12.0, 0, 0, 78], [0, 12, 0, -104], [0, 0, 12, -40], [0, 0, 0, 1]])
HIGHER, LOWER = (3, 9, 5), (10, 4, 6)  # In controls, at (42, 4, 20) and (-42, -56, 32) mm.


def noise(*shape):
    return np.random.default_rng(0).normal(size=(N, SIZE)).astype("float32").reshape(N, *shape)


@functools.cache
def volume():
    y = noise(*SHAPE)
    y[CONTROL, 3:5, 9, 5] += [20, 8]
    y[CONTROL, 10, 4, 6] -= 12
    return ja.anova("~ group", TABLE, [nib.Nifti1Image(image, AFFINE) for image in y])


@functools.cache
def sphere():
    """A mesh left of the midline."""
    points = np.random.default_rng(1).normal(size=(SIZE, 3))
    points *= 30 / np.linalg.norm(points, axis=1, keepdims=True)
    return points - [35, 0, 0], spatial.ConvexHull(points).simplices


@functools.cache
def surface():
    """Controls are higher on the outer side."""
    y = noise(SIZE) + 8 * np.outer(CONTROL, sphere()[0][:, 0] < -58).astype("float32")
    images = [nib.MGHImage(values.reshape(-1, 1, 1), np.eye(4)) for values in y]
    return ja.anova("~ group", TABLE, images)


@functools.cache
def channels():
    y = noise(7, 300)
    y[CONTROL, 2:4, 100:150] += 8
    names = ["Fp1", "Fz", "Cz", HOSTILE, "Pz", "Oz", "目"]
    coordinates = {"channel": names, "time": np.arange(300) / 500}
    return ja.anova("~ group", TABLE, xr.DataArray(y, coordinates, ("row", "channel", "time")))


@functools.cache
def genes():
    y = noise(SIZE)
    y[CONTROL, :3] += [12, -12, 12]
    names = [HOSTILE, "=Xist()", *(f"gene{i}" for i in range(SIZE - 2))]
    return ja.anova("~ group", TABLE, pd.DataFrame(y, columns=names))


class Page(HTMLParser):
    """A report's tags, text, captions, and the rows of its tables by section."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.faults, self.rows, self.pictures = [], "", 0, {}, []
        self._section, self._inside = "", ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        given, self._inside = dict(attributes), tag
        self.tags.append(tag)
        self.faults += given.get("class") == "fault"
        assert given.get("src", given.get("href", "#")).startswith(("data:", "#"))
        if tag == "img" and given["alt"]:
            self.pictures.append(given["alt"])
        elif tag == "section":
            self._section = given["id"]
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif tag in ("td", "th"):
            self.rows[self._section][-1].append("")

    def handle_endtag(self, tag):
        self._inside = ""

    def handle_data(self, data):
        if self._inside in ("td", "th"):
            self.rows[self._section][-1][-1] += data
        if self._inside not in ("script", "style"):
            self.text += data

    def table(self, section):
        return pd.DataFrame(self.rows[section][1:], columns=self.rows[section][0])
