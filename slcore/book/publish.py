"""Move a finished build into the output folder, losing nothing that slcore did not write there."""

import contextlib
import hashlib
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from slcore._util.files import write_atomically
from slcore._util.locks import locked

FORMAT = 1
_OURS = ".slcore"
# `jupyter-book clean` removes every folder and leaves the files beside them, so the list has a copy there.
_LISTS = (f"{_OURS}/files.json", f"{_OURS}.json")
# For each product (the book, or one chapter), its files and the hashes that each may have.
Manifest = dict[str, dict[str, list[str]]]


@contextlib.contextmanager
def workspace(out: Path) -> Iterator[Path]:
    """A scratch folder on the same disk as `out`. Those that killed builds left behind are cleared."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    ours = out / _OURS
    ours.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:

        def scratch(prefix: str) -> Path:
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=ours)).resolve()
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            return folder

        with locked(ours / "lock") as is_safe:
            if is_safe:
                for other in ours.glob("work-*"):
                    with locked(other / "lock", wait=False) as is_abandoned:
                        pass  # Windows cannot delete a lock that is held
                    if is_abandoned:
                        shutil.rmtree(other, ignore_errors=True)
                folder = scratch("work-")
                is_safe = stack.enter_context(locked(folder / "lock", wait=False))
        if not is_safe:  # only a lock shows that a build is alive, so take a name that is never cleared
            folder = scratch("unlocked-")
        yield folder


def publish(built: Path, out: Path, product: str) -> list[Path]:
    """Replace the earlier `product` in `out` by the files in `built`. Returns the files that were set aside.

    A file counts as ours only while it is as we wrote it. Any other that is in the way is renamed.
    """
    new = {path.relative_to(built).as_posix(): _digest(path) for path in built.rglob("*") if path.is_file()}
    with locked(out / _OURS / "lock"):
        manifest = _read(out)
        old = manifest.get(product, {})
        # Both versions are listed while files move, so that a build killed here is mended by the next.
        both = old | {name: [digest, *old.get(name, ())] for name, digest in new.items()}
        _write(out, manifest | {product: both})
        set_aside = []
        for name in new:
            set_aside += _make_room(out, name, both[name])
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(built / name, out / name)
        for name in old.keys() - new.keys():
            if _is_ours(out / name, old[name]):
                _remove(out, name)
        _write(out, manifest | {product: {name: [digest] for name, digest in new.items()}})
    return set_aside


def read_ours(out: Path, name: str, product: str) -> bytes | None:
    """A file of the earlier `product`, if it is still as we wrote it."""
    with contextlib.suppress(OSError):
        content = (out / name).read_bytes()
        if hashlib.sha256(content).hexdigest() in _read(out).get(product, {}).get(name, ()):
            return content
    return None


def _make_room(out: Path, name: str, digests: list[str]) -> list[Path]:
    target = out / name
    obstacles = [out / parent for parent in Path(name).parents if not (out / parent).is_dir()]
    obstacles += [] if _is_ours(target, digests) else [target]
    return [_set_aside(path) for path in obstacles if path.exists() or path.is_symlink()]


def _set_aside(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _is_ours(path: Path, digests: list[str]) -> bool:
    return path.is_file() and not path.is_symlink() and _digest(path) in digests


def _remove(out: Path, name: str) -> None:
    (out / name).unlink()
    with contextlib.suppress(OSError):  # raised by the first folder that is not empty
        for parent in Path(name).parents[:-1]:
            (out / parent).rmdir()


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _read(out: Path) -> Manifest:
    """With no list that we can read, no file counts as ours."""
    for name in _LISTS:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((out / name).read_bytes())
            if stored["format"] == FORMAT:
                return stored["products"]
    return {}


def _write(out: Path, manifest: Manifest) -> None:
    for name in _LISTS:
        write_atomically(out / name, json.dumps({"format": FORMAT, "products": manifest}, indent=1))
