"""There may be no second device at hand, so these look for what would break on one."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fpexplorer as fp
from fpexplorer.settings import Settings
from fpexplorer.solver.paper import PaperRun
from fpexplorer.solver.tuned import evolving, gaussian, likelihood, plan, riding, steady
from fpexplorer.training.solving import begin
from tests.laws import TURN, line


class Strays(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.strays = []
        self.operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        self.operations += 1
        self.strays += [str(operation) for tensor in tensors if tensor.ndim and not tensor.is_meta]
        return result


def test_the_papers_step_stays_on_its_device(monkeypatch):
    """The meta device holds no numbers, so a step that reads one back fails there, and a stray CPU tensor shows."""
    fields = {"t_end": 0.1, "initial": {"low": 1, "high": 2}, "domain": {"x1": TURN, "x2": {"low": 0}}}
    problem = fp.Problem(dimension=5, drift="-sin(x)*t", noise="2 + sin(x)", **fields)
    steps = begin(problem, Settings(device="meta", method="paper")).advance()
    next(steps), next(steps)  # the first step uploads the constants
    update = PaperRun._update
    watch = Strays()

    def watched(*arguments):
        with watch:
            return update(*arguments)

    monkeypatch.setattr(PaperRun, "_update", watched)
    next(steps)
    assert watch.operations > 50
    assert not watch.strays


FAR = torch.device("cpu", 1)
CARRIERS = (torch.Tensor.to, torch.Tensor.cpu, torch.Tensor.copy_, torch.Tensor.__getitem__, torch.Tensor.expand_as)


class PlacedGenerator(torch.Generator):
    def __init__(self, device="cpu"):
        self.far = str(device) == str(FAR)


class SecondDevice(TorchFunctionMode):
    """Marks the tensors that are made for, or moved to, a pretended device, and refuses what a real one would."""

    far = torch.utils.weak.WeakIdKeyDictionary()  # shared, since the pool of noise outlives a solve

    def __init__(self):
        super().__init__()
        self.numbers = {False: 0, True: 0}  # made on the CPU, and on the device

    def _destination(self, function, args, kwargs, tensors):
        named = [arg for arg in (*args, kwargs.get("device")) if isinstance(arg, torch.device | str)]
        if function is torch.Tensor.cpu:
            return False
        if named and str(named[0]).startswith("cpu"):
            return str(named[0]) == str(FAR)
        if function is torch.Tensor.to:
            return tensors[-1] in self.far
        return any(tensor in self.far for tensor in tensors)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if function in (torch._has_compatible_shallow_copy_type, torch.Tensor.data.__set__):  # a module is moved
            if tensors[1] not in self.far:
                self.far.pop(tensors[0], None)
            return function(*args, **kwargs)
        if tensors and tensors[0] in self.far:
            assert function not in (torch.Tensor.numpy, torch.Tensor.__array__)
            if function == torch.Tensor.device.__get__:
                return FAR
            if function == torch.Tensor.is_cpu.__get__:
                return False
        places = {tensor in self.far for tensor in tensors if tensor.ndim or tensor in self.far}
        assert len(places) < 2 or function in CARRIERS, f"{function} mixes devices"
        far = self._destination(function, args, kwargs, tensors)
        if kwargs.get("generator") is not None:
            assert getattr(kwargs["generator"], "far", False) == far, f"{function} has another device's generator"
        result = function(*args, **kwargs)
        if function in CARRIERS[:2] and result is args[0] and far != (result in self.far):
            result = result.clone()
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                self.numbers[far] += leaf.numel()
                if far:
                    self.far[leaf] = True
        return result


@pytest.fixture
def second_device(monkeypatch):
    """Generators and parameters are made out of the mode's sight, so they are marked here."""
    plain = torch.nn.Parameter.__new__

    def parameter(kind, data, requires_grad=True):
        made = plain(kind, data, requires_grad)
        if data in SecondDevice.far:
            SecondDevice.far[made] = True
        return made

    monkeypatch.setattr(torch.nn.Parameter, "__new__", parameter)
    monkeypatch.setattr(torch, "Generator", PlacedGenerator)
    return SecondDevice()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda far: far + torch.ones(2),
        lambda far: far.sum() * torch.ones(2),
        lambda far: np.asarray(far),
        lambda far: torch.rand(2, device=far.device, generator=torch.Generator()),
        lambda far: torch.rand(2, generator=torch.Generator(far.device)),
    ],
)
def test_the_pretended_device_refuses_what_a_real_one_would(second_device, mistake):
    with second_device:
        far = torch.ones(2, device=FAR) + torch.tensor(1.0)
        with pytest.raises(AssertionError):
            mistake(far)


POINT = {"t_end": 0.2, "initial": {"mean": 0.5}}
CLOSING = {"x": {"high": "2 - t", "boundary": "absorbing"}}
FAMILY = {"over": ["k"]}
FROM_NOISE = {"warm_start": False}
CASES = [
    (gaussian.solve_linear, line("sin(t) - x", **POINT), {}),
    (gaussian.solve_linear, fp.Problem("dx = (E[x]/2 - x) dt + dW", **POINT), {}),
    (gaussian.approximate, fp.Problem(dimension=3, drift="-x^3", noise=1, **POINT), FROM_NOISE),
    (steady.relax_from_noise, line("-sin(x)", domain={"x": TURN}), FROM_NOISE),
    (steady.relax_from_noise, fp.Problem("dx = (-x^3 - E[x]) dt + dW"), FROM_NOISE),
    (steady.relax_from_pilot, line("1 - x", "sqrt(x)"), {}),
    (steady.fit_mixture, fp.Problem("dx = v dt; dv = (-x^3 - v) dt + dW"), {}),
    (steady.fit_mixture, line("-k x^3", parameters={"k": 1}), FAMILY),
    (steady.fit_network, fp.Problem(dimension=13, drift="roll(x, 1)/2 - x - x^3", noise=1), {}),
    (evolving.march_from_noise, line("x - x^3", domain=CLOSING, **POINT), FROM_NOISE),
    (evolving.march_with_jumps, fp.Problem("dx = -x^3 dt + dW + dN; N ~ Poisson(2)", **POINT), FROM_NOISE),
    (evolving.march_while_sure, line("-x^3", **POINT), {}),
    (riding.ride_the_flow, fp.Problem("dx = -x^3 dt + dW + dN; N ~ Poisson(2)", **POINT), {}),
    (riding.ride_the_flow, fp.Problem("dx = v dt; dv = -sin(x) dt + dW", domain={"x": TURN}, **POINT), {}),
    (evolving.fit_family, line("-k x^3", parameters={"k": 1}, **POINT), FAMILY),
    (evolving.fit_network, fp.Problem(dimension=5, drift="-x^3", noise=1, **POINT), {}),
]


def test_every_stage_has_a_case():
    assert {stage for stage, _ in plan.PLAN} == {stage for stage, *_ in CASES}


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "problem", "settings"), CASES, ids=[stage.__name__ for stage, *_ in CASES])
def test_a_stage_stays_on_its_device_to_its_end(monkeypatch, second_device, stage, problem, settings):
    monkeypatch.setattr(plan, "PLAN", [(stage, {})])
    monkeypatch.setattr(likelihood, "UPDATES_PER_STEP", 2)  # every operation is slow here
    monkeypatch.setattr(likelihood, "SECONDS", 0)
    with second_device:
        result = fp.solve(problem, device=FAR, budget=1, **settings)
        samples = (result.at() if "over" in settings else result).sample(10)
    assert second_device.numbers[True] > 1000
    assert samples.shape == (10, problem.equation.dimension)
