"""The figures of docs/convection.md: python benchmarks/convection.py PART FOLDER.

The runs are kept in the folder, so a second call only prints and draws.
"""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from matplotlib import colormaps
from matplotlib.figure import Figure

import sparsefr
from sparsefr.storage.checkpoint_files import committed
from sparsefr.systems.convection import convection

FIGURES = Path(__file__).parents[1] / "docs/figures"
PUBLISHED = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519, 1e6: 8.800}
CAVITY = {"heated": "side", "stretch": 1.5}
LAYER = {"dimensions": 3, "Ra": 5e5, "aspect": 2, "stretch": 1}
HEATED = {"n": 16, "dimensions": 3, "Ra": 2e5, "aspect": 2, "stretch": 1, "heating": True}
HEATING, HEATED_STEPS = 0.002, 60_000  # of the plain runs that test its gradient
PLAIN, PLAIN_STEPS, TRANSIENT = (4e5, 6.25e5), 30_000, 2000


def command(ranks: int, keywords: dict[str, Any], out: Path, *flags: str) -> list[str]:
    run = [sys.executable, "-m", "sparsefr", "run", "convection", "--json", f"--out={out}", *flags]
    return ["mpiexec", "-n", str(ranks), *run, "--set", *(f"{k}={v}" for k, v in keywords.items())]


def faces(n: int, stretch: float) -> np.ndarray:
    return (1 + np.tanh(stretch * np.linspace(-1, 1, n + 1)) / np.tanh(stretch)) / 2


def settled(system: sparsefr.System) -> np.ndarray:
    x = system.initial_state(np.random.default_rng(0))
    while np.abs(x - (x := system.step(x))).max() > 1e-9 * system.dt:
        pass
    return x


def cavity(folder: Path) -> None:
    for Ra, published in PUBLISHED.items():
        Nu = (system := convection(48, Ra=Ra, **CAVITY)).observe(settled(system))[0]
        print(
            f"Ra = {Ra:.0e}: Nu = {Nu:.4f}, {Nu / published - 1:+.2%} from {published}", flush=True
        )
    n, Ra, ends = 24, 1e4, []
    for factor in (1.001, 0.999):
        (system := convection(n, Ra=Ra, **CAVITY)).parameters["Ra"] = factor * Ra
        ends.append(system.observe(x := settled(system))[0])
    print(f"dNu/dRa by two plain runs: {(ends[0] - ends[1]) / (0.002 * Ra):.6e}", flush=True)
    short = ["--unstable-dim=0", "--segments=40", "--segment-steps=50", "--spinup=1000"]
    for mode, wrt in (("tangent", ["--wrt=Ra"]), ("adjoint", ["--wrt=Ra", "--wrt=heating"])):
        keywords = {"n": n, "Ra": Ra, "heating": True, **CAVITY}
        run = command(1, keywords, folder / mode, f"--mode={mode}", *wrt, *short)
        subprocess.run(run, stdout=subprocess.DEVNULL, check=True)
        result = sparsefr.load(folder / mode)
        print(f"by the {mode}: {result.derivative['Nu', 'Ra'].value:.6e}, {result.verdict}")
    ends = faces(n, CAVITY["stretch"])
    per_area = result.derivative["Nu", "heating"].value / np.outer(np.diff(ends), np.diff(ends))
    figure = Figure((8.5, 3.5), dpi=110, layout="constrained")
    panels = (
        ("temperature", x.reshape(n, n, 3)[..., 2], "RdBu_r"),
        ("change in Nu for a unit of heat put here", per_area, "viridis"),
    )
    for ax, (title, field, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(ax.pcolormesh(ends, ends, field, cmap=colours))
        ax.set(title=title, aspect=1, xlabel="distance from the hot wall", ylabel="height")
    figure.savefig(FIGURES / "cavity.png")


def plain_run(folder: Path, Ra: float) -> tuple[float, float]:
    """log Nu and its error, from ten batches. This uses none of sparsefr's estimators."""
    if not (path := folder / f"plain-{Ra:.0f}.npy").exists():
        system = convection(**LAYER | {"Ra": Ra})
        x = system.initial_state(np.random.default_rng(1))
        np.save(path, [system.observe(x := system.step(x)) for _ in range(PLAIN_STEPS)])
    batches = np.log(np.load(path)[TRANSIENT:, 0].reshape(10, -1).mean(axis=1))
    return batches.mean(), batches.std(ddof=1) / np.sqrt(10)


def killed_once(run: list[str], out: Path) -> None:
    job = subprocess.Popen(run, stdout=subprocess.DEVNULL)
    while job.poll() is None and not committed(out / "differences"):
        time.sleep(1)
    time.sleep(5)
    for process in psutil.Process(job.pid).children(recursive=True):
        process.kill()
    if job.wait() == 0:
        sys.exit("The run ended before it could be killed. Take checkpoints more often.")


def turbulence(folder: Path) -> None:
    flags, found = ["--wrt=Ra", "--ensemble=2", "--tolerance=0.1", "--checkpoint-every=15"], []
    for name in ("unbroken", "killed"):
        run = command(2, LAYER, out := folder / name, *flags)
        if name == "killed" and not out.exists():
            killed_once(run, out)
        found.append(json.loads(subprocess.check_output(run)))
    print("the same after a kill:", found[0]["derivative"] == found[1]["derivative"])
    result = sparsefr.load(folder / "unbroken")
    exponent = result.derived(lambda mean: LAYER["Ra"] * np.log(mean["Nu"]))["Ra"]
    print(f"sparsefr: {exponent}, {result.verdict}, in {found[0]['timing']['total']:.0f} s")
    with ProcessPoolExecutor() as pool:
        logs, errors = np.transpose([*pool.map(partial(plain_run, folder), PLAIN)])
    span = np.log(PLAIN[1] / PLAIN[0])
    print("plain runs:", sparsefr.Estimate(np.diff(logs)[0] / span, np.hypot(*errors) / span))

    figure = Figure((9.5, 3.6), dpi=110, layout="constrained")
    T = np.load(folder / "unbroken/differences/final_state.npy").reshape(32, 32, 32, 4)[..., 3]
    draw_layer(figure.add_subplot(1, 2, 1, projection="3d", computed_zorder=False), T)
    ax = sparsefr.plots.averages(result, figure.add_subplot(1, 2, 2), "Nu")
    ax.errorbar(
        PLAIN,
        np.exp(logs),
        2 * errors * np.exp(logs),
        fmt="s",
        ms=5,
        color="#d9730d",
        label="long plain runs",
    )
    ax.legend(frameon=False, fontsize="small")
    ax.set_title(f"d log Nu / d log Ra = {exponent.value:.3f} ± {exponent.error:.3f}")
    figure.savefig(FIGURES / "convection.png")


def heated_run(source: np.ndarray) -> tuple[float, float]:
    """Nu and its error, from twenty batches of a plain run."""
    (system := convection(**HEATED)).parameters["heating"] = source
    x = system.initial_state(np.random.default_rng(1))
    history = np.array([system.observe(x := system.step(x))[0] for _ in range(HEATED_STEPS)])
    batches = history[TRANSIENT:].reshape(20, -1).mean(axis=1)
    return batches.mean(), batches.std(ddof=1) / np.sqrt(20)


def heating(folder: Path) -> None:
    result = sparsefr.linear_response(convection(**HEATED), "heating", steps=1_000_000, out=folder)
    print(result, f"in {result.timing['total']:.0f} s", flush=True)
    gradient, n = result.derivative["Nu", "heating"], HEATED["n"]
    heights, across = faces(n, HEATED["stretch"]), np.linspace(0, HEATED["aspect"], n + 1)
    z, y, x = np.meshgrid((heights[1:] + heights[:-1]) / 2, *[across[:-1]] * 2, indexing="ij")
    directions = {
        "everywhere alike": 1 + 0 * z,
        "warmer below, and cooler above": np.cos(np.pi * z),
        "a spot in the lower half": 4
        * np.exp(-4 * ((x - 1) ** 2 + (y - 1) ** 2) - 30 * (z - 0.3) ** 2),
    }
    sources = [side * HEATING * rows for rows in directions.values() for side in (-1, 1)]
    with ProcessPoolExecutor() as pool:
        ends = np.reshape([*pool.map(heated_run, sources)], (-1, 2, 2)) / (2 * HEATING)
    for (name, rows), (low, high) in zip(directions.items(), ends, strict=True):
        plain = sparsefr.Estimate(high[0] - low[0], np.hypot(low[1], high[1]))
        print(f"{name}: {np.vdot(rows, gradient.value):.4g}, and by plain runs {plain}")

    volumes = np.diff(heights)[:, None] * (HEATED["aspect"] / n) ** 2
    value, error = (part[:, n // 2] / volumes for part in (gradient.value, gradient.error))
    figure = Figure((9.5, 2.6), dpi=110, layout="constrained")
    panels = [
        ("change in Nu for a unit of heat put here", value, "viridis"),
        ("its error", error, "Greys"),
    ]
    for ax, (title, field, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(ax.pcolormesh(across, heights, field, cmap=colours))
        ax.set(title=title, aspect=1, xlabel="across the box", ylabel="height")
    figure.savefig(FIGURES / "heating.png")


def draw_layer(ax: Any, T: np.ndarray) -> None:
    """Two sides of the box, and a cut just under its cold lid."""
    top, ends = 28, faces(32, LAYER["stretch"])
    z, x = (ends[1:] + ends[:-1])[: top + 1] / 2, np.linspace(0, LAYER["aspect"], 32)
    Z, Y, X = np.meshgrid(z, x, x, indexing="ij")
    for side in (np.s_[: top + 1, 0], np.s_[: top + 1, :, -1], np.s_[top]):
        colours = colormaps["RdBu_r"](0.5 + 1.2 * T[side])
        ax.plot_surface(
            X[side], Y[side], Z[side], facecolors=colours, shade=False, antialiased=False
        )
    ax.set_box_aspect((LAYER["aspect"], LAYER["aspect"], 1), zoom=1.3)
    ax.set_axis_off()
    ax.set_title("temperature: a hot floor, and a cold lid")


if __name__ == "__main__":
    parts = {"cavity": cavity, "turbulence": turbulence, "heating": heating}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    parts[options.part](options.folder)
