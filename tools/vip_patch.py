"""Print the first contribution to VIP as a patch, built from this project's sources.

    python tools/vip_patch.py > stim.patch
    cd VIP && git apply --directory=src ../stim.patch

It is against the installed VIP, which should be 2.1.1, and adds imlib="scipy-fft", the three STIM
maps, stim_threshold, and their tests. Nothing is written to VIP or to this project.
"""

import ast
import difflib
import re
import sys
from importlib.util import find_spec, resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
HOME = "vip_hci/metrics/_stim"  # where our modules go, with their relative imports unchanged
PUBLIC = {
    "maps": ["stim_map", "inverse_stim_map", "normalized_stim_map"],
    "threshold": ["stim_threshold"],
}
# Those that need no data, and whose answer does not come from the functions that are replaced.
TESTS = {
    "tests/helpers.py": ["radii"],
    "tests/kernels/test_rotation.py": [
        "blob",
        "test_a_source_lands_where_geometry_puts_it",
        "test_the_map_of_white_noise_is_within_0_003_of_vips",
        "test_a_gap_follows_the_rotation",
    ],
    "tests/jobs/test_stim.py": [
        "test_map_is_the_papers_equation",
        "test_constant_pixels_give_zero",
        "test_a_large_offset_does_not_cancel_the_variance",
    ],
    "tests/significance/test_fields.py": [
        "test_skewed_noise_passes_plain_stim_near_the_nominal_rate"
    ],
}
TESTS_HEAD = '''"""The fast rotation, the STIM maps and their threshold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from vip_hci import preproc
from vip_hci.metrics import stim_map, stim_threshold


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def derotate(cube, angles, imlib="scipy-fft"):
    return preproc.cube_derotate(cube, np.asarray(angles), imlib=imlib)
'''
ROTATION = """    if imlib == "scipy-fft":
        from ..metrics._stim.rotate import derotate

        return {call}

"""
ROTATE = '''"""cube_derotate's imlib="scipy-fft"."""

from ._frames.derotation import Rotation
from ._inputs.angles import as_angles
from ._inputs.cubes import as_cube


def derotate(cube, angles, cxy):
    if cxy is not None:
        raise ValueError("imlib='scipy-fft' turns only about the central pixel")
    frames = as_cube(cube, least=1)
    return Rotation.parse({}).whole(frames, as_angles(angles, frames.shape[1]))[0]
'''


def needed(module: str, found: set[Path]) -> set[Path]:
    """The files of a module of ours and of all that it imports."""
    path = ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if path.is_file() and path not in found:
        found.add(path)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0]
                )
                for target in (name, *(f"{name}.{alias.name}" for alias in node.names)):
                    needed(target, found)
    return found


def functions(path: Path, names: list[str]) -> list[str]:
    text = path.read_text("utf-8")
    nodes = {n.name: n for n in ast.parse(text).body if isinstance(n, ast.FunctionDef)}
    spans = ((min(d.lineno for d in [nodes[n], *nodes[n].decorator_list]), nodes[n]) for n in names)
    return ["\n".join(text.splitlines()[start - 1 : node.end_lineno]) for start, node in spans]


def with_rotation(text: str) -> str:
    """Send the new imlib to our code, at the top of both of VIP's functions."""
    calls = {
        "cube_derotate": "derotate(array, angle_list, cxy)",
        "frame_rotate": "derotate(array[None], [-angle], cxy)[0]",
    }
    lines = text.splitlines(keepends=True)
    for node in reversed(ast.parse(text).body):
        if isinstance(node, ast.FunctionDef) and node.name in calls:
            lines.insert(node.body[0].end_lineno, ROTATION.format(call=calls[node.name]))
    return "".join(lines)


def with_our_stim(text: str) -> str:
    """Keep the module's docstring and credit, and take its functions from ours."""
    imports = (f"from ._stim._jobs.{job} import {', '.join(n)}\n" for job, n in PUBLIC.items())
    names = [name for group in PUBLIC.values() for name in group]
    return f"{text[: text.index('__all__')]}__all__ = {names}\n\n{''.join(imports)}"


def contribution(vip: Path) -> dict[str, str]:
    """The new text of each file, by its path from the folder that holds vip_hci."""
    files = {f"{HOME}/rotate.py": ROTATE}
    ours = set().union(*(needed(f"vip_stim._jobs.{job}", set()) for job in PUBLIC))
    for path in sorted(ours):
        inner = path.relative_to(ROOT / "vip_stim")
        # Examples that use the rest of this package would not run there.
        text = re.sub(r'(?s)\n    Examples\n    -{8}\n.*?(?=    """)', "", path.read_text("utf-8"))
        files[f"{HOME}/{inner.as_posix()}"] = text
        for folder in inner.parents:
            files[f"{Path(HOME, folder).as_posix()}/__init__.py"] = '"""Private to STIM."""\n'
    for name, edit in (("preproc/derotation", with_rotation), ("metrics/stim", with_our_stim)):
        files[f"vip_hci/{name}.py"] = edit((vip / f"vip_hci/{name}.py").read_bytes().decode())
    tests = [text for path, names in TESTS.items() for text in functions(ROOT / path, names)]
    body = "\n\n\n".join(tests).replace('vip("preproc")', "preproc")
    body = body.replace(', "vip-fft", "skimage"]', "]")  # VIP's own fail at 45°
    return files | {f"{HOME}/test_stim.py": f"{TESTS_HEAD}\n\n{body}\n"}


def main() -> None:
    vip = Path(find_spec("vip_hci").origin).parents[1]
    for name, text in contribution(vip).items():
        old = (vip / name).read_bytes().decode() if (vip / name).exists() else ""
        lines = (one.splitlines(keepends=True) for one in (old, text))
        changes = difflib.unified_diff(*lines, f"a/{name}" if old else "/dev/null", f"b/{name}")
        ended = (c if c.endswith("\n") else f"{c}\n\\ No newline at end of file\n" for c in changes)
        sys.stdout.buffer.write("".join(ended).encode())


if __name__ == "__main__":
    main()
