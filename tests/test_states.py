"""The order and the names of a nested state's arrays, which stored folders depend on."""

from collections import namedtuple
from dataclasses import dataclass
from types import MappingProxyType

import jax
import numpy as np

from sparsefr.adapters.states import Packing

Pair = namedtuple("Pair", ["z", "u"])


@jax.tree_util.register_dataclass
@dataclass
class Node:
    y: object
    by_name: object


def test_a_dict_keeps_its_order_and_a_jax_node_has_jaxs():
    state = {"z": 0.0, "a": Pair(np.array([1.0, 2.0]), 3.0), "n": Node(4.0, {"q": 6.0, "p": 5.0})}
    packing = Packing(state)
    assert packing.start(state).tolist() == list(range(7))
    names = ["z", "a.z", "a.u", "n.y", "n.by_name['p']", "n.by_name['q']"]
    assert [field.name for field in packing.fields()] == names
    back = packing.unpack(np.arange(7.0))
    assert (list(back), back["a"].u, back["n"].by_name["q"]) == (["z", "a", "n"], 3, 6)


def test_a_step_may_return_any_mapping_in_any_order_and_a_list_for_a_tuple():
    packing = Packing({"b": Pair(0.0, 0.0), "a": 0.0})
    returned = MappingProxyType({"a": 3.0, "b": [1.0, 2.0]})
    assert packing.pack("step", returned).tolist() == [1, 2, 3]
