"""A knee made of simple solids, with the contrast of a DESS scan.

Coordinates are millimetres from the middle of the joint line: x lateral, y posterior, z up. A solid is its
approximate signed distance, negative inside, which gives partial volumes at any resolution. Intensities are
in units of the marrow near the joint.

It is hard where real scans are. Ligaments and synovium nearly as bright as cartilage lie on the bare bone of
the notch and the tibial spines. In front of both shafts the cortex is faint, and the fat as dark as marrow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA

Triple = tuple[float, float, float]
_TEXTURE_SIDE = 64  # a periodic block of 1 mm cells


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What stays the same in one knee from visit to visit."""

    size: float
    width: float  # of the bones, relative to `size`
    depth: float
    flexion: float  # radians
    cartilage: float  # thickness, mm
    fat: float  # thickness under the skin, mm
    patella_height: float
    effusion: float
    signal: Triple  # of the femur, the tibia and cartilage, relative to the usual
    texture: Array

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        texture = ndimage.gaussian_filter(
            rng.standard_normal((_TEXTURE_SIDE,) * 3, np.float32), 1.3, mode="wrap"
        )
        femur, tibia, cartilage = np.exp(rng.normal(0, 0.04) + rng.normal(0, 0.03, 3)).tolist()
        return cls(
            size=rng.uniform(0.88, 1.1),
            width=rng.uniform(0.94, 1.06),
            depth=rng.uniform(0.94, 1.06),
            flexion=rng.uniform(0.05, 0.25),
            cartilage=rng.uniform(2.0, 2.9),
            fat=rng.uniform(5, 13),
            patella_height=rng.uniform(30, 40),
            effusion=rng.uniform(0.4, 1.4),
            signal=(femur, tibia, cartilage),
            texture=(texture / texture.std()).ravel(),
        )


def _ellipsoid(x: Array, y: Array, z: Array, centre: Triple, radii: Triple) -> Array:
    u, v, w = (
        np.square((axis - at) / radius) for axis, at, radius in zip((x, y, z), centre, radii, strict=True)
    )
    level = np.sqrt(u + v + w) + 1e-6
    return level * (level - 1) / (np.sqrt(u / radii[0] ** 2 + v / radii[1] ** 2 + w / radii[2] ** 2) + 1e-7)


def _column(x: Array, y: Array, half_width: Array | float, half_depth: Array | float) -> Array:
    """An upright column whose elliptic section may change with height."""
    return (np.sqrt(np.square(x / half_width) + np.square(y / half_depth)) - 1) * half_depth


def _blend(a: Array, b: Array, reach: float) -> Array:
    """The union of two solids, with the crease between them filled."""
    return np.minimum(a, b) - np.square(np.maximum(reach - np.abs(a - b), 0)) / (4 * reach)


def _ramp(distance: Array, width: float) -> Array:
    return (distance / width).clip(0, 1)


def _femur(x: Array, y: Array, z: Array, thickness: float) -> tuple[Array, Array]:
    """The bone and its cartilage."""
    side = np.abs(x)
    condyles = _ellipsoid(np.maximum(np.abs(side - 21) - 5, 0), y, z, (0, 5, 24), (11, 27, 21.5))
    trochlea = _ellipsoid(np.maximum(np.abs(x - 2) - 12, 0), y, z, (0, -8, 29), (17, 21, 22))
    trochlea += 3 * _ramp(12 - np.abs(x - 1), 12)
    flare = np.exp(-np.maximum(z - 36, 0) / 20)
    shaft = np.maximum(_column(x, y + 6, 16 + 19 * flare, 14 + 5 * flare), 28 - z)
    notch = _ellipsoid(x, y, z, (0, 20, 10), (8, 27, 22))
    bone = -_blend(-_blend(_blend(condyles, trochlea, 5), shaft, 7), notch, 3)
    front = _ramp(-12 - y, 6) * _ramp(47 - z, 6) * _ramp(25 - np.abs(x - 2), 5)
    below = np.maximum(_ramp(22 - z, 6), _ramp(y - 16, 6) * _ramp(44 - z, 6)) * _ramp(35 - side, 4)
    cover = np.maximum(front, below * _ramp(notch - 1, 3))
    return bone, np.maximum(bone - (thickness + 1) * np.sqrt(cover) + 1, -bone - 1)


def _tibia(x: Array, y: Array, z: Array, thickness: float) -> tuple[Array, Array, Array]:
    """The bone, its cartilage and the menisci."""
    side = np.abs(x)
    height = z + 2 * thickness - 2.3 + 0.06 * y - 5 * _ramp(9 - side, 7) * _ramp(14 - np.abs(y - 4), 10)
    flare = 1 / (1 + np.square(np.square(np.minimum(z, 0) / 30)))
    outline = _column(x, y - 5 * flare, 15 + 23 * flare, 15 + 11 * flare)
    bone = -_blend(-outline, -height, 4)
    ring = _column(side - 20.5, y - 5, 16, 22)
    cartilage = np.maximum(height - (thickness + 1) * np.sqrt(_ramp(-ring, 6)) + 1, -height - 1)
    wedge = np.maximum(height - thickness - 0.6 * (ring + 10), 1 - height)
    return bone, np.maximum(cartilage, outline), np.maximum(np.maximum(wedge, ring - 1), 10 - side)


def paint(
    anatomy: Anatomy, x: Array, y: Array, z: Array, pixel: float, gain: Triple = (1, 1, 1)
) -> tuple[Array, Array]:
    """Noise-free intensities and labels at some points. `gain` multiplies femur, tibia and cartilage.

    As in OAI-ZIB, a bone includes its cortex, and the patella and its cartilage have no label.
    """
    i, j, k = (np.floor(axis).astype(np.int32) & (_TEXTURE_SIDE - 1) for axis in (x, y, z))
    texture = anatomy.texture[(i * _TEXTURE_SIDE + j) * _TEXTURE_SIDE + k]
    x, y, z = x / (anatomy.size * anatomy.width), y / (anatomy.size * anatomy.depth), z / anatomy.size
    y = y - anatomy.flexion / 2 * (np.sqrt(np.square(z - 10) + 400) - 20)
    femur_gain, tibia_gain, cartilage_gain = (a * b for a, b in zip(anatomy.signal, gain, strict=True))
    image = np.zeros_like(x)

    def fill(solid: Array, value: Array | float) -> None:
        image[...] += (0.5 - solid * (anatomy.size / pixel)).clip(0, 1) * (value - image)

    femur, femoral_cartilage = _femur(x, y, z, anatomy.cartilage)
    tibia, tibial_cartilage, menisci = _tibia(x, y, z, anatomy.cartilage)
    cartilage = np.minimum(femoral_cartilage, tibial_cartilage)
    patella = np.maximum(_ellipsoid(x, y, z, (3, -38, anatomy.patella_height), (21, 12, 19)), 6 - femur)
    fibula = _blend(
        _ellipsoid(x, y, z, (32, 27, -32), (10, 10, 12)), np.maximum(_column(x - 32, y - 28, 6, 6), z + 35), 5
    )
    fibula = np.maximum(fibula, 2 - tibia)
    front = -29 - 24 * _ramp(z + 50, 75)
    back = 58 + 0.08 * np.abs(z)
    inner = _column(x, y - (front + back) / 2, 45 + 0.06 * np.abs(z), (back - front) / 2)
    fill(inner - anatomy.fat, 2.4)  # skin
    fading = 1 - 0.5 * _ramp(np.abs(z - 5) - 25, 40)
    ahead = _ramp(-8 - y, 8)
    fill(inner - anatomy.fat + 1.3, (1 + ahead * (fading - 1)) * (1 + 0.22 * texture))  # fat

    muscles = _ellipsoid(x, y, z, (-17, 42, -35), (18, 23, 85))
    for centre, radii in (
        ((18, 42, -30), (16, 20, 80)),  # the two heads of gastrocnemius
        ((3, 24, -65), (26, 13, 45)),  # popliteus and soleus
        ((25, -4, -70), (11, 17, 42)),  # tibialis anterior
        ((-29, -14, 90), (19, 27, 48)),  # the vasti
        ((31, -8, 100), (16, 26, 46)),
        ((-17, 42, 90), (19, 21, 48)),  # the hamstrings
        ((25, 35, 80), (15, 19, 50)),
    ):
        muscles = np.minimum(muscles, _ellipsoid(x, y, z, centre, radii))
    muscles = np.maximum(
        np.maximum(muscles, inner), np.maximum(2 - tibia, 1.5 - np.minimum(femur - 2.5, fibula))
    )
    fill(muscles, 3.0 + 0.12 * texture - 1.2 * _ramp(texture - 1.8, 0.5))
    fill(np.maximum(_column(x - 2, y - front - 2, 13, 2.5), np.maximum(-42 - z, inner - 3)), 0.7)  # tendons
    notch = _ellipsoid(x, y, z, (0, 11, 12), (11, 24, 23))
    fill(np.maximum(notch, np.minimum(femur, tibia) - 3), 3.2 + 0.4 * texture)  # synovium
    fill(np.maximum(_column(x, y - 4 - 0.7 * z, 5, 5), np.abs(z - 10) - 16), 2.4 + 0.4 * texture)  # cruciates
    fill(_column(x - 3, y - 36 + 0.08 * z, 3, 3), 3.6)  # the popliteal artery
    pouch = _ellipsoid(x, y, z, (6, -31, anatomy.patella_height + 22), (20, 3.5 * anatomy.effusion, 14))
    recess = _ellipsoid(x, y, z, (35, -10, 24), (4 * anatomy.effusion, 13, 15))
    film = _ellipsoid(x, y, z, (-14, 24, 3), (9, 5 * anatomy.effusion, 3))
    fill(np.minimum(np.minimum(pouch, recess), film), 6.5)  # joint fluid
    fill(menisci, 1.3)
    fill(np.maximum(np.maximum(patella - 4, femur - 6.5), anatomy.cartilage + 0.3 - femur), 3.9)
    fill(cartilage, 4 * cartilage_gain * (1 + 0.05 * texture))
    marrow = fading * (1 + 0.12 * texture)
    cortex = 0.8 + 2.2 * _ramp(np.abs(z - 8) - 35, 35)
    faint = ahead * np.maximum(_ramp(z - 42, 6), _ramp(-4 - z, 4))
    for bone, bone_gain in ((patella, 1.0), (fibula, 1.0), (femur, femur_gain), (tibia, tibia_gain)):
        fill(bone, 0.25 + faint * (0.65 * fading - 0.25))
        fill(bone + cortex, bone_gain * marrow)
    labels = np.zeros(x.shape, np.uint8)
    for solid, label in ((cartilage, CARTILAGE), (femur, FEMUR), (tibia, TIBIA)):
        labels[solid < 0] = label
    return image, labels
