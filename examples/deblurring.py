"""Sharpen a blurred star field by nonnegative least squares. Saves deblurring.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import stepsizes as ss


def blur(image):
    return gaussian_filter(image, sigma=2.5, mode="wrap")  # symmetric, so its own adjoint


rng = np.random.default_rng(0)
stars = rng.uniform(5, 15, (128, 128)) * (rng.random((128, 128)) < 0.01)
truth = gaussian_filter(stars, sigma=0.9, mode="wrap")
observed = blur(truth) + rng.normal(0, 0.002, truth.shape)


def misfit(image, ridge=1e-5):
    residual = blur(image) - observed
    return (np.sum(residual**2) + ridge * np.sum(image**2)) / 2, blur(residual) + ridge * image


result = ss.minimize(misfit, observed, jac=True, bounds=(0, None), gtol=1e-5)
before, after = (np.linalg.norm(u - truth) / np.linalg.norm(truth) for u in (observed, result.x))
print(f"{result.nfev} evaluations; the relative error fell from {before:.2f} to {after:.2f}")
assert result.success
assert after < 0.6 * before

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
images = {"true": truth, "blurred, with noise": observed, "restored": result.x}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="magma", vmin=0, vmax=1.5)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png", dpi=80)
