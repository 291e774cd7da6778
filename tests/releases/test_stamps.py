"""A batch that a release finished is not done again.

A stamp covers the path and the time of last change of each input, so a stored one fits no copy of
the files. `stamp` is the release's formula instead. It must give the stamps that the release wrote,
and then stamps the test's own files.

A release's `stamps.json` has, for each batch:

- `command`, and `recipe`: the version, flags and variable, as the release put them in the digest.
- `inputs`: each file's path, size, and times of modification and of change. The paths were made
  relative for the digest too.
- `outputs`: by role, the `path`, the `stamp`, and each of the `files`' size and modification time.
"""

import hashlib
import json
import os
import re
from pathlib import Path

import pytest

BATCHES = [
    pytest.param(batch, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/stamps.json"))
    for name, batch in json.loads(path.read_text()).items()
]

pytestmark = pytest.mark.quick


def stamp(recipe, inputs, role, files):
    inputs, files = ([tuple(state) for state in states] for states in (inputs, files))
    text = f"(({recipe}, {inputs!a}), {role!a}, {files!a})"
    return hashlib.sha256(text.encode()).hexdigest()


def in_a_hidden_file(output, text):
    output.with_name(f".{output.name}.done").write_text(text)


def in_an_attribute(output, text):
    try:
        os.setxattr(output, "user.spdhg_jax.done", text.encode())
    except (OSError, AttributeError):
        pytest.skip("needs a file system with extended attributes")


def placeholder(name):
    """A stamp does not cover the content, and a scan that is done is not read."""
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("as it was")
    return os.stat(name)


def finish(batch, store):
    """Leaves the files that the release would have, and returns the outputs."""
    names = [name for name, *_ in batch["inputs"]]
    found = {name: placeholder(name) for name in names}
    inputs = [
        (os.path.realpath(name), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        for name, status in zip(names, map(found.get, names), strict=True)
    ]
    for role, output in batch["outputs"].items():
        files = [(s.st_size, s.st_mtime_ns) for s in map(placeholder, output["files"])]
        digest = stamp(batch["recipe"], inputs, role, files)
        store(Path(output["path"]), re.sub("[0-9a-f]{64}", digest, output["stamp"]))
    return [Path(name) for output in batch["outputs"].values() for name in output["files"]]


@pytest.mark.parametrize("store", [in_an_attribute, in_a_hidden_file])
@pytest.mark.parametrize("batch", BATCHES)
def test_a_finished_batch_is_skipped_until_a_flag_or_an_input_changes(batch, store, spdhg):
    for role, output in batch["outputs"].items():
        formula = stamp(batch["recipe"], batch["inputs"], role, output["files"].values())
        assert formula == output["stamp"].split()[1]

    outputs = finish(batch, store)
    status, out, _ = spdhg(batch["command"])
    assert status == 0 and "skipped" in out
    assert {path.read_text() for path in outputs} == {"as it was"}

    # A scan that is not skipped is read, and a placeholder is refused.
    assert spdhg(f"{batch['command']} --seed 7")[:2] == (2, "")
    os.utime(batch["inputs"][-1][0], ns=(0, 0))
    assert spdhg(batch["command"])[:2] == (2, "")


def test_a_stamp_of_version_2_keeps_its_warnings(spdhg):
    (batch,) = next(param.values for param in BATCHES if param.id == "9b3693e-unconverged")
    finish(batch, in_a_hidden_file)
    status, out, err = spdhg(batch["command"])
    assert status == 0 and "skipped" in out and "not converged" in err
