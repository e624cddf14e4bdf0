"""Hypothesis strategies for any of the protocol's types: well-formed, and as odd as the type allows."""

import pkgutil
from importlib import import_module

import planaria.protocol
import planaria.runtime
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from msgspec import inspect
from planaria.codec import Code
from planaria.protocol.messages.route import Route

CODES = [Code.at(2, 1), Code.at(2, 2), Code.at(2, 3, "mt"), Code.at(3, 2, "rs"), Code.copies()]
ROUTES = {
    value.path: value
    for package in (planaria.protocol, planaria.runtime)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    for value in vars(import_module(module.name)).values()
    if isinstance(value, Route)
}


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


def values_of(kind, **by_field):
    """`by_field` gives the strategy for fields of that name, wherever they stand."""
    return _of(inspect.type_info(kind), by_field)


def _of(info, by_field):
    match info:
        case inspect.StructType(cls=cls) if cls is Code:
            return st.sampled_from(CODES)
        case inspect.StructType():
            fields = {
                field.name: by_field[field.name] if field.name in by_field else _of(field.type, by_field)
                for field in info.fields
            }
            return st.builds(info.cls, **fields)
        case inspect.UnionType():
            return st.one_of([_of(item, by_field) for item in info.types])
        case inspect.ListType() | inspect.VarTupleType():
            return st.lists(_of(info.item_type, by_field), min_size=info.min_length or 0, max_size=3).map(tuple)
        case inspect.TupleType():
            return st.tuples(*(_of(item, by_field) for item in info.item_types))
        case inspect.DictType():
            return st.dictionaries(_of(info.key_type, by_field), _of(info.value_type, by_field), max_size=3)
        case inspect.StrType(pattern=None):
            return st.text(max_size=info.max_length or 40) | st.sampled_from(["\0", "%s", "'", "a\nb"])
        case inspect.StrType():
            length = 64 if "{64}" in info.pattern else 32
            return st.integers(0, 16**length - 1).map(lambda number: f"{number:0{length}x}")
        case inspect.IntType():
            low = -(2**63) if info.ge is None else info.ge
            high = 2**64 - 1 if info.le is None else info.le
            return st.integers(low, high) | st.sampled_from([low, high])
        case inspect.LiteralType():
            return st.sampled_from(info.values)
        case inspect.FloatType():
            return st.floats(info.ge, info.le)
    plain = {"NoneType": st.none(), "BoolType": st.booleans(), "BytesType": st.binary()}
    return plain[type(info).__name__]


@st.composite
def mangled(draw, data):
    """These bytes, with a few runs replaced, removed or inserted."""
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        length = draw(st.sampled_from([0, 1, 1, 1, 4, 40]))
        replacement = draw(st.binary(min_size=length, max_size=length) | st.binary(max_size=9))
        data = data[:at] + replacement + data[at + length :]
    return data
