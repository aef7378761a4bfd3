"""A user's own mesh, with a run's fields on its points or its cells: as a VTU file, or drawn."""

import io
from collections.abc import Iterable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import meshio
import numpy as np
from matplotlib.collections import PolyCollection

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.storage.files import drafting

_OURS = b"<!-- written by sparsefr -->\n"
_MOST_COMPONENTS = 9  # of a tensor


class Placed(NamedTuple):
    name: str
    values: Array  # with a row for each point, or for each cell
    is_on_points: bool


@dataclass(frozen=True)
class Mesh:
    """Its cells are those of the highest dimension. The others only mark boundaries."""

    path: Path
    points: Array  # (n, 3)
    blocks: list[Any]

    @classmethod
    def read(cls, path: Path) -> "Mesh":
        try:
            # meshio prints what it has tried, and exits if all of it fails.
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                mesh = meshio.read(path)
        except (Exception, SystemExit) as error:
            cause = "it is damaged, or not what its ending says"
            raise UsageError(
                f"meshio cannot read the mesh {path}: "
                f"{cause if isinstance(error, SystemExit) else str(error).rstrip('.') or cause}. "
                "Give a file such as .msh, .vtu or .inp."
            ) from None
        if not (dimension := max((block.dim for block in mesh.cells if len(block)), default=0)):
            raise UsageError(f"The mesh {path} has no cells. Give one that has.")
        points = np.pad(np.asarray(mesh.points, float), [(0, 0), (0, 3 - mesh.points.shape[1])])
        return cls(path, points, [block for block in mesh.cells if block.dim == dimension])

    @property
    def cells(self) -> int:
        return sum(map(len, self.blocks))

    def placed(self, name: str, array: Array) -> list[Placed]:
        """Nothing if it fits neither. Axes before that of the mesh give a field each, and a short
        one after it holds components."""
        for count, is_on_points in ((len(self.points), True), (self.cells, False)):
            if array.size == count:
                return [Placed(name, array.ravel(), is_on_points)]
            if array.shape[-1:] == (count,):
                indices = np.ndindex(array.shape[:-1])
                return [Placed(f"{name} {list(i)}", array[i], is_on_points) for i in indices]
            if array.shape[-2:-1] == (count,) and array.shape[-1] <= _MOST_COMPONENTS:
                indices = np.ndindex(array.shape[:-2])
                return [
                    Placed(name + f" {list(i)}" * bool(i), array[i], is_on_points) for i in indices
                ]
        return []

    def left_out(self, fields: Iterable[tuple[str, Array]]) -> list[str]:
        """A warning for each array that does not fit. If none does, that is an error."""
        arrays = [(name, array) for name, array in fields if array.size > 1]
        misfits = [f"{n} has the shape {a.shape}" for n, a in arrays if not self.placed(n, a)]
        sizes = f"{self.path} has {len(self.points):,} points and {self.cells:,} cells"
        if len(misfits) == len(arrays):
            raise UsageError(
                f"No field of this run fits the mesh. {sizes}, and "
                f"{', '.join(misfits[:3]) or 'the run has no arrays'}. Give the solver's own mesh."
            )
        return [f"{misfit}, and is not put on the mesh. {sizes}." for misfit in misfits]

    def write(self, path: Path, fields: Iterable[tuple[str, Array]]) -> None:
        on_points, on_cells, ends = {}, {}, np.cumsum([*map(len, self.blocks)])[:-1]
        for name, values, is_on_points in (own for pair in fields for own in self.placed(*pair)):
            if values.shape[1:] == (2,):  # ParaView draws only three components as a vector
                values = np.pad(values, [(0, 0), (0, 1)])
            if is_on_points:
                on_points[_attribute(name)] = np.array(values)
            else:
                on_cells[_attribute(name)] = np.split(np.array(values), ends)
        with drafting(path) as draft:
            meshio.Mesh(self.points, self.blocks, on_points, on_cells).write(draft, "vtu")
            with open(draft, "ab") as file:
                file.write(_OURS)

    def draw(self, field: Placed, ax: Any, **colours: Any) -> str:
        """A map of one component. Of a solid, it takes the cells that a plane through
        the middle of its shortest side cuts. Returns words for where that is."""
        *shown, across = np.argsort(-np.ptp(self.points, axis=0), kind="stable").tolist()
        shown, middle = (
            sorted(shown),
            (self.points.min(axis=0) + self.points.max(axis=0))[across] / 2,
        )
        corners, values = [], []
        for cells, own in self._by_block(field):
            heights = self.points[cells, across]
            is_cut = (heights.min(axis=1) <= middle) & (middle < heights.max(axis=1))
            is_kept = is_cut | (self.blocks[0].dim < 3)
            corners += [*_in_order(self.points[cells[is_kept]][..., shown])]
            values += [*own[is_kept]]
        picture = PolyCollection(corners, array=values, edgecolors="face", **colours)
        picture.set_linewidth(4 if self.blocks[0].dim == 1 else 0.2)
        ax.add_collection(picture)
        ax.autoscale_view()
        ax.set(aspect="equal", xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        ax.figure.colorbar(picture, cax=ax.inset_axes([1.04, 0, 0.04, 1]))
        return f" at {'xyz'[across]} = {middle:.3g}" * (self.blocks[0].dim == 3)

    def _by_block(self, field: Placed) -> Iterator[tuple[Any, Array]]:
        """The points of its cells, and the field's value in each."""
        first = 0
        for block in self.blocks:
            own = field.values[first : (first := first + len(block))]
            yield block.data, field.values[block.data].mean(axis=1) if field.is_on_points else own


def is_ours(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(-len(_OURS), io.SEEK_END)
        return file.read() == _OURS
    return False


def _in_order(corners: Array) -> Array:
    """(cells, n, 2), going round the middle of each cell."""
    x, y = (corners - corners.mean(axis=1, keepdims=True)).transpose(2, 0, 1)
    return np.take_along_axis(corners, np.arctan2(y, x).argsort()[..., None], axis=1)


def _attribute(name: str) -> str:
    """meshio writes a name into the XML as it is."""
    text = escape("".join(c if c.isprintable() else " " for c in name), {'"': "&quot;"})
    return text.encode("ascii", "xmlcharrefreplace").decode()
