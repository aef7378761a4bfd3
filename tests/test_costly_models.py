"""Models that take long to make, and solvers that are written in PyTorch."""

import numpy as np
import pytest
from support import assert_matches

import sparsefr
from sparsefr import linear_response
from sparsefr.adapters import from_model, from_step


class Kettle:
    """Its mean is q^2. What it derives from q stands for a matrix that is costly to assemble."""

    def __init__(self, p, rng=None):
        self.T, self.rng = 0.0, rng
        self.update(p)

    def update(self, p):
        self.power = p["q"] ** 2

    def advance(self):
        self.T += (self.power - self.T) / 4 + (0.1 * self.rng.normal() if self.rng else 0)


def kettle(made, is_noisy=False, **options):
    def make(p, rng=None):
        made.append(p["q"])
        return Kettle(p, rng)

    maker = (lambda p, rng: make(p, rng)) if is_noisy else make
    return from_model(maker, Kettle.advance, {"q": 1.5}, {"T": lambda m: m.T}, **options)


def test_no_model_is_made_twice_at_the_same_values():
    result = linear_response(kettle(made := []), steps=20_000)
    assert_matches(result.derivative["T", "q"], (3, 0), 1e-3)
    assert len(made) == len(set(made))


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_model_that_can_be_updated_is_used_again(is_noisy):
    linear_response(kettle(without := [], is_noisy), steps=40_000)
    result = linear_response(kettle(made := [], is_noisy, update=Kettle.update), steps=40_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["T", "q"], (3, 0), 0.1 if is_noisy else 1e-3)
    assert len(made) <= 12 and len(made) < len(without) / 2


def test_an_update_that_forgets_something_is_refused():
    forgetful = kettle([], update=lambda model, p: setattr(model, "q", p["q"]))
    with pytest.raises(sparsefr.UsageError, match="Let update set all that make takes from p"):
        linear_response(forgetful)


def test_an_exception_in_make_is_shown_as_it_is():
    system = from_model(lambda p: [p["a"]].prepare(), len, {"a": 1.0}, {"x": lambda m: m[0]})
    with pytest.raises(AttributeError, match="prepare"):
        linear_response(system)


@pytest.mark.parametrize("kind", ["tensor", "dict", "random"])
def test_tensors_as_the_state_and_as_parameters(kind):
    import torch

    net, first = torch.nn.Linear(2, 2).double(), torch.ones(2, dtype=torch.float64)
    with torch.no_grad():
        net.weight[:] = torch.tensor([[0.5, 0.1], [0.0, 0.75]])

    def step(x, p):
        inputs = x["u"] if kind == "dict" else x
        result = torch.func.functional_call(net, dict(p), inputs)
        return {"u": result} if kind == "dict" else result

    starts = {"tensor": first, "dict": {"u": first}, "random": lambda rng: first * rng.random()}
    total = {"J": lambda x: torch.sum(x["u"] if kind == "dict" else x)}
    system = from_step(step, starts[kind], dict(net.named_parameters()), total)
    result = linear_response(system, "bias", segments=40)
    assert result.verdict == "reliable"
    truth = np.linalg.inv(np.eye(2) - net.weight.detach().numpy()).sum(axis=0)
    np.testing.assert_allclose(result.derivative["J", "bias"].value, truth, rtol=1e-4)


def test_a_model_of_tensors():
    import torch

    def advance(model):
        model["x"] = (model["x"] + torch.square(model["gain"])) / 2

    gain = {"gain": torch.tensor(3.0, dtype=torch.float64, requires_grad=True)}
    system = from_model(lambda p: {"x": 0.0, **p}, advance, gain, {"x": lambda m: m["x"]})
    assert_matches(linear_response(system).derivative["x", "gain"], (6, 0), 1e-3)
