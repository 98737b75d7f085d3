"""Real slices that public repositories show as pictures.

The OAI's terms cover their pixels, so they are read from a folder outside the project. It holds, from GitHub:

- perkeje/Knee-Segmentation---Diffusion-Models: example_9250756_original.png and
  example_9250756_original_mask.png in results/examples/
- AntonarosTheodoros/Unet-for-knee-MRI-semantic-segmentation: input.png and output.png in images/
- sbonaretti/pyKNEEr at b0bbcb0: preprocessing_OAI1_DESS.ipynb and segmentation_OAI1_DESS.ipynb in
  publication/data/
- oliverjm1/3D_UNet_menisc_seg at ab5a43f: notebooks/nnunet/converting_IWOAI_to_nnunet_format.ipynb
- orthanc-mirrors/orthanc-tests: the folder Database/Knee/T2, a knee with bright bone
"""

import base64
import io
import json

import numpy as np
from knee_variants import Case
from PIL import Image
from scipy import ndimage

PIXEL = 140 / 384  # mm
NOTEBOOK_PANELS = ("original", "filtered", "medial", "notch", "lateral")  # of each of pyKNEEr's 19 knees


def _figures(notebook):
    cells = json.loads(notebook.read_text())["cells"]
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    files = [base64.b64decode("".join(output["image/png"])) for output in outputs if "image/png" in output]
    return [np.asarray(Image.open(io.BytesIO(file)).convert("RGBA"), float) for file in files]


def _panels(figure):
    """The pictures in a figure, in reading order and without their frames."""
    ink = ndimage.binary_fill_holes((figure[..., 3] > 128) & (figure[..., :3].min(-1) < 250))
    boxes = ndimage.find_objects(ndimage.label(ndimage.minimum_filter(ink, 5))[0])
    boxes = [box for box in boxes if min(side.stop - side.start for side in box) > 100]
    return [figure[box][..., :3] for box in boxes]


def _grey(panel):
    """Cartilage that the figure paints red is given a brightness that cartilage has."""
    red, grey = panel[..., 0] - panel[..., 1] > 40, panel[..., 1]
    return np.where(red, np.percentile(grey[~red], 98.5), grey), red


def with_masks(folder):
    """The two slices that have reference labels, femur up and front to the left."""
    values, colours = (
        np.rot90(np.asarray(Image.open(folder / f"example_9250756_original{end}.png")))
        for end in ("", "_mask")
    )
    labels = np.array([1, 3, 2])[colours.argmax(-1)] * (colours.max(-1) > 127)
    notch = Case(values[..., 0].astype(float), labels, (PIXEL, PIXEL))
    values, shades = (np.asarray(Image.open(folder / name), float) for name in ("input.png", "output.png"))
    labels = np.array([0, 1, 3, 2, 3])[np.rint(shades / 63.75).astype(int)]
    return {"notch": notch, "medial": Case(values, labels, (PIXEL, PIXEL))}


def without_masks(folder):
    """The other slices. Where a figure paints pyKNEEr's femoral cartilage, that is labelled 3."""
    cases = {}
    for notebook, names in (
        ("preprocessing", NOTEBOOK_PANELS[:2]),
        ("segmentation", NOTEBOOK_PANELS[2:]),
    ):
        (figure,) = _figures(folder / f"{notebook}_OAI1_DESS.ipynb")
        for number, panel in enumerate(_panels(figure)):
            grey, red = _grey(panel)
            name = f"{names[number % len(names)]} {number // len(names) + 1}"
            cases[name] = Case(grey, 3 * red, (140 / len(grey),) * 2)
    figures = _figures(folder / "converting_IWOAI_to_nnunet_format.ipynb")
    for name, index, rows in (("fat pad", 0, 384), ("crop 1", 1, 200), ("crop 2", 3, 200)):
        grey, red = _grey(_panels(figures[index])[0])
        cases[name] = Case(grey, 3 * red, (PIXEL * rows / len(grey),) * 2)
    return cases
