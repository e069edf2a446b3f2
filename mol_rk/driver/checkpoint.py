"""Checkpoints: what a run needs to go on, as named arrays, and those in an ``.npz`` file.

Times, the state and the options are stored as the user knows them. The same arrays are the state
of a copy or a pickle. The entries are these:

- ``format`` and ``contents``: the format number, and the names of the other entries.
- ``t``, ``t_stepped``, ``y`` and ``direction``: the user's time, that of the last step, the state
  in the shape of ``y0``, and the way that time runs.
- ``step_size``, ``order``, ``explicit`` and ``grid_origin``: the next step, whether "auto" has
  chosen ROCK4, and where the grid of ``dt`` begins.
- ``jacobian_form``, ``pattern_*``, ``long_rows`` and ``convolution_*``: what the search has found,
  for the state as real numbers.
- ``option_*`` and ``to_give_again``: the options that are numbers or words, and the names of those
  that ``load`` must be given.
- ``stats``, ``step_sizes`` and ``step_orders``: the counters as JSON, and their two arrays.
- ``event``, ``event_memory`` and ``events_*``: the last terminal event, each event's count, and
  whether it is on a root.

The tests keep an example of each format, which must stay readable.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.driver.options.options import Options
from mol_rk.driver.time_loop import Pace
from mol_rk.jacobian.circulant import Grid
from mol_rk.jacobian.sources import Discovery, Form
from mol_rk.problem.stats import Choice, Stats
from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.detection import Sparsity

FORMAT = 1

Arrays = dict[str, np.ndarray]

# The options that are stored if they were given as a word or a flag.
_WORDS = "method", "predictor", "linear_solver", "vectorized", "boundary_correction"
# Left out on loading, these would silently give other equations or another method.
_ESSENTIAL = "mass", "args", "method"
# What zipfile and NumPy raise for damaged bytes.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, RuntimeError


def write(path: str | os.PathLike[str], arrays: Arrays) -> None:
    """Write beside `path` and then rename, so that `path` always holds a whole checkpoint."""
    target = Path(path).resolve()
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.partial")
    # A damaged directory of the archive could otherwise hide an entry that is optional.
    contents: dict[str, Any] = arrays | {"contents": np.array(list(arrays))}
    try:
        with partial.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Arrays:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if (name := archive.zip.testzip()) is not None:  # type: ignore[union-attr]
                    raise zipfile.BadZipFile(f"the checksum of {name} is wrong")
                number = int(archive["format"])
                names = archive["contents"].tolist() if number <= FORMAT else ["format"]
                arrays = {name: archive[name] for name in names}
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)!a} is damaged, or is no checkpoint of mol_rk ({error!a:.100}). "
                "Load an older copy, or start the run again."
            ) from error
    return arrays


def require_known_format(arrays: Arrays) -> None:
    if (number := int(arrays["format"])) > FORMAT:
        raise ValueError(
            f"This checkpoint has format {number}, and this mol_rk reads formats up to {FORMAT}: "
            "upgrade mol_rk."
        )


def pack_work(pace: Pace, stats: Stats) -> Arrays:
    """The format number, the `pace` and the counters."""
    tables = {name: stats[name] for name in ("step_sizes", "step_orders")}
    counters = {name: value for name, value in stats.items() if name not in tables}
    values: dict[str, Any] = {
        "format": FORMAT,
        "step_size": pace.size,
        "order": pace.order,
        "explicit": pace.explicit,
        "grid_origin": pace.origin,
        "stats": json.dumps(counters, default=int),
        **tables,
    }
    if (found := pace.discovery) is not None:
        values["jacobian_form"] = found.form.name
        if found.sparsity is not None:
            pattern = found.sparsity.pattern.matrix
            values |= {"pattern_indices": pattern.indices, "pattern_indptr": pattern.indptr}
            values["long_rows"] = found.sparsity.long_rows
        if found.grid is not None:
            values |= {
                "convolution_members": found.grid.members,
                "convolution_ends": found.grid.ends,
            }
    return as_arrays(values)


def unpack_work(arrays: Arrays, size: int) -> tuple[Pace, Stats]:
    """The inverse of `pack_work`, for a state of `size` real numbers."""
    stats = Stats(**json.loads(arrays["stats"].item()))
    stats.step_sizes, stats.step_orders = arrays["step_sizes"], arrays["step_orders"]
    stats.steps_by_order = {int(order): count for order, count in stats.steps_by_order.items()}
    stats.decisions = list(map(Choice._make, stats.decisions))
    step_size, order, explicit, origin = (
        arrays[name].item() if name in arrays else None
        for name in ("step_size", "order", "explicit", "grid_origin")
    )
    return Pace(step_size, order or 0, bool(explicit), origin, _discovery(arrays, size)), stats


def _discovery(arrays: Arrays, size: int) -> Discovery | None:
    if "jacobian_form" not in arrays:
        return None
    sparsity = grid = None
    if "pattern_indptr" in arrays:
        indices, indptr = arrays["pattern_indices"], arrays["pattern_indptr"]
        if len(indptr) != size + 1:
            raise ValueError("The checkpoint is damaged: its pattern is for another size of state.")
        pattern = sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(size, size))
        pattern.check_format()
        sparsity = Sparsity(ColouredPattern(pattern), arrays["long_rows"])
    if "convolution_members" in arrays:
        grid = Grid(arrays["convolution_members"], arrays["convolution_ends"].item())
    return Discovery(Form[arrays["jacobian_form"].item()], sparsity, grid)


def pack_options(options: Options, given: Mapping[str, Any]) -> Arrays:
    """The options that are numbers or words, and the names of those that must be given again."""

    def shaped(values: Any) -> Any:
        return values[:: 1 + options.paired].reshape(options.shape) if np.ndim(values) else values

    values = {name: given[name] for name in _WORDS if isinstance(given.get(name), str | bool)}
    values |= {
        "rtol": shaped(options.rtol),
        "atol": shaped(options.atol),
        "fields": None
        if options.fields is None
        else shaped(options.fields) // (1 + options.paired),
        "bounds": options.bounds and np.broadcast_arrays(*map(shaped, options.bounds)),
        "tstops": options.direction * np.array(options.tstops),
        "max_step": options.max_step,
        "max_steps": options.max_steps,
        "dt": options.dt,
    }
    args = [one.item() if isinstance(one, np.generic) else one for one in options.equations.args]
    if all(isinstance(entry, int | float | str | None) for entry in args):
        values["args"] = json.dumps(args)
    missing = [name for name in _ESSENTIAL if given.get(name) is not None and name not in values]
    named = {f"option_{name}": value for name, value in values.items()}
    return as_arrays(named | {"to_give_again": np.array(missing, str)})


def unpack_options(arrays: Arrays, given: Mapping[str, Any]) -> dict[str, Any]:
    """The stored options, and in their place those that are `given`."""
    for name in arrays["to_give_again"].tolist():
        if name not in given:
            raise ValueError(
                f"The saved run had `{name}`, which a checkpoint cannot hold: give it again, as in "
                f"Integrator.load(path, fun, {name}=...)."
            )
    stored: dict[str, Any] = {
        name.removeprefix("option_"): value if value.ndim else value.item()
        for name, value in arrays.items()
        if name.startswith("option_")
    }
    if "args" in stored:
        stored["args"] = json.loads(stored["args"])
    return stored | dict(given)


def as_arrays(values: Mapping[str, Any]) -> Arrays:
    return {name: np.array(value) for name, value in values.items() if value is not None}


def copy_inputs(given: Mapping[str, Any], memo: dict[int, Any]) -> dict[str, Any]:
    """Deep copies of the user's arguments. One that has none is shared, as a closure would be."""
    copies = {}
    for name, value in given.items():
        trial = dict(memo)  # a copy that fails leaves objects that are half made
        try:
            copies[name] = deepcopy(value, trial)
        except Exception as error:
            if name == "linear_solver":
                raise TypeError(
                    f"Two runs cannot share a `linear_solver`, and yours cannot be copied ({error}"
                    "): give it a __getstate__ that leaves out its factors."
                ) from error
            copies[name] = value
        else:
            memo.update(trial)
    return copies
