"""The solution file: one safetensors file, so that opening it runs no code. docs/files.md describes it."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from fpexplorer import limits
from fpexplorer.errors import ProblemError, shown
from fpexplorer.files import tuned
from fpexplorer.files.v1 import reader as v1
from fpexplorer.files.v1.sampler import MixtureSampler
from fpexplorer.problem import Problem
from fpexplorer.settings import read_settings, values_of
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.paper import PaperSampler, Pushforward
from fpexplorer.solver.parameter_grid import read_over
from fpexplorer.solver.sampler import Sampler
from fpexplorer.solver.weak.adversary import Adversary

VERSION = 4
MOST_REMARKS = 10
REMARK_LENGTH = 500


@dataclass(frozen=True, eq=False)
class Trained:
    """All that training leaves behind. `over` names the parameters that the sampler depends on.

    `remarks` are the training's own doubts. The last step's `adversary` is not stored in a file.
    """

    problem: Problem
    sampler: Sampler
    settings: dict[str, Any]
    over: tuple[str, ...] = ()
    steps: int = 0
    remarks: tuple[str, ...] = ()
    losses: np.ndarray = field(default_factory=lambda: np.zeros(0))
    adversary: Adversary | None = None


def _replace(target: Path, content: bytes) -> None:
    """The draft has the old file's permissions before it holds anything."""
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb") as file:
            with suppress(FileNotFoundError, PermissionError):  # there is no old file, or the disk keeps no modes
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Leave either the whole new file or the old one. A pipe or a device is written to, and stays what it is."""
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)
        else:
            _replace(target.resolve(), content)
    except OSError as error:
        raise ProblemError("file", f"cannot write {shown(str(path))}: {error.strerror}", "Check the path.") from None


def _digest(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def to_bytes(trained: Trained, family: bool) -> bytes:
    """A sampler that came from a file of version 1 is written as that version again."""
    sampler = trained.sampler
    assert isinstance(sampler, TunedSampler | PaperSampler | MixtureSampler)
    facts: dict[str, Any] = {"version": VERSION, "family": family, "shape": {}}
    weights = {} if sampler.network is None else sampler.network.state_dict()
    tensors = {f"network.{name}": value for name, value in weights.items()}
    tensors["problem"] = torch.frombuffer(bytearray(trained.problem.to_toml().encode()), dtype=torch.uint8)
    tensors["losses"] = torch.from_numpy(trained.losses).float()
    if isinstance(sampler, TunedSampler):
        facts["shape"] = tuned.facts_of(sampler)
        tensors |= tuned.tensors_of(sampler)
    elif isinstance(sampler, MixtureSampler):
        facts |= {"version": 1, "shape": sampler.network.shape}
        tensors |= v1.tensors_of(sampler)
    tensors = {name: value.clone(memory_format=torch.contiguous_format) for name, value in tensors.items()}
    facts |= {"settings": trained.settings, "over": trained.over, "steps": trained.steps, "remarks": trained.remarks}
    header = json.dumps(facts)
    return safetensors.torch.save(tensors, {"fpexplorer": header, "sha256": _digest(header, tensors)})


def _read_sampler(header: dict[str, Any], tensors: dict[str, Tensor], problem: Problem) -> Sampler:
    model = problem.model
    n = problem.equation.dimension
    sampler: TunedSampler | PaperSampler | MixtureSampler
    if header["settings"]["method"] == "paper":
        with torch.device("meta"):  # nothing is allocated before the weights are seen to fit
            sampler = PaperSampler(Pushforward(model.recipe, n, model.t_end is not None), model.t_end)
    else:
        sampler = (v1 if header["version"] == 1 else tuned).read_sampler(header, tensors, problem)
    if sampler.network is not None:
        weights = {
            name.removeprefix("network."): value for name, value in tensors.items() if name.startswith("network.")
        }
        sampler.network.requires_grad_(False).load_state_dict(weights, assign=True)
    start = torch.zeros(n, 2, dtype=torch.float64) if sampler.needs_start else None
    sampler.push(torch.zeros(sampler.noise_width, 2), torch.zeros(2), start, 1.0, np.zeros(len(header["over"])))
    return sampler


def _read(content: bytes) -> tuple[Trained, bool]:
    metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
    header = json.loads(metadata["fpexplorer"])
    if header["version"] > VERSION:
        cause = f"it has format version {shown(header['version'])}, and this fpexplorer reads up to {VERSION}"
        raise ProblemError("solution file", cause, "Upgrade fpexplorer.")
    tensors = safetensors.torch.load(content)
    if _digest(metadata["fpexplorer"], tensors) != metadata["sha256"]:
        raise ValueError("its checksum does not match")
    problem = Problem.from_toml(tensors["problem"].numpy().tobytes())
    header["settings"] = values_of(read_settings(header["settings"]))
    header["over"] = tuple(read_over(problem, header["over"])) if header["over"] else ()
    sampler = _read_sampler(header, tensors, problem)
    remarks = tuple(str(remark)[:REMARK_LENGTH] for remark in header["remarks"][:MOST_REMARKS])
    losses = tensors.get("losses", torch.zeros(0)).flatten().double().numpy()
    trained = Trained(problem, sampler, header["settings"], header["over"], int(header["steps"]), remarks, losses)
    return trained, bool(header["family"] and header["over"])


def from_bytes(content: bytes) -> tuple[Trained, bool]:
    """What a file holds, and whether it was saved as a whole family."""
    limits.at_most("solution file", "a file's bytes", len(content), limits.SOLUTION_BYTES)
    try:
        return _read(content)
    except ProblemError:
        raise
    except Exception as error:  # JSON, safetensors and torch each have their own ways to fail on a damaged file
        cause = "it is damaged, cut off, or no fpexplorer solution"
        raise ProblemError("solution file", cause, "Copy it again, or solve the problem again.") from error
