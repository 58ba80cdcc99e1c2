"""What the library assumes about the internals of others: one test for each, so that a new release fails by name."""

import ast
import concurrent.futures
import functools
import importlib
import inspect
import json
import pickle
import re
import sys
from pathlib import Path

import casadi as ca
import numba
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numba.core import event, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from pyomo.core.base.block import BlockData
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.base.piecewise import Bound
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression
from pyomo.dae import ContinuousSet, DerivativeVar, misc
from pyomo.opt import OptSolver, Solution, SolverResults
from scipy import interpolate

from pyomo_nmpc.direct.stand_ins import idaes_functions, pynumero
from pyomo_nmpc.model.components import internals
from pyomo_nmpc.model.explicit_time.interior_time import ProbeTime, TimeSelection
from pyomo_nmpc.model.explicit_time.symbolic_time import Path as TracedPath
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.solvers.symbolic import lookups

ROOT = Path(__file__).parent.parent


def test_each_private_name_of_another_library_has_a_test_here():
    """A private name is another library's if none of ours defines it."""
    used = set()
    defined = set()
    for path in (path for package in ("pyomo_nmpc", "mhe", "flowsheets") for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                is_ours = getattr(node.value, "id", "") == "self" and isinstance(node.ctx, ast.Store)
                (defined if is_ours else used).add(node.attr)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "setattr", "hasattr"):
                used.add(getattr(node.args[1], "value", ""))
            elif isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "__slots__":
                defined.update(part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    foreign = {name for name in used - defined if isinstance(name, str) and re.fullmatch(r"_[a-z]\w*[^_]", name)}
    foreign -= {"_asdict", "_fields", "_make", "_replace", "_exit"}  # public, of named tuples and of os
    assert len(foreign) > 15
    text = Path(__file__).read_text(encoding="utf-8")
    assert sorted(name for name in foreign if not re.search(rf"\b{name}\b", text)) == []


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, [1, 2], initialize=1.0)
    m.p = pyo.Param(m.t, initialize={0: 3, 1: 4})
    return m


def rule(m, t):
    return 2.0


def test_pyomo_takes_a_member_from_data_before_it_checks_the_index(m):
    m.x._data[0.5, 1] = m.x[1, 1]
    m.p._data[0.5] = 7
    assert m.x[0.5, 1] is m.x[1, 1]
    assert m.p[0.5] == 7


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda m: pyo.Var(m.t, initialize=rule), "_rule_init"),
        (lambda m: pyo.Param(m.t, initialize=rule), "_rule"),
        (lambda m: pyo.Expression(m.t, rule=rule), "_rule"),
    ],
)
def test_pyomo_keeps_a_components_rule(m, make, name):
    m.item = make(m)
    assert getattr(m.item, name)._fcn is internals.function_of(internals.rule_of(m.item)) is rule


@pytest.mark.parametrize("kind", [pyo.Constraint, pyo.Block])
def test_pyomo_keeps_the_rule_of_a_constraint_and_of_a_block(m, kind):
    def given(block, t):
        return pyo.Constraint.Skip if kind is pyo.Constraint else None

    m.item = kind(m.t, rule=given)
    assert internals.function_of(internals.rule_of(m.item)) is given


def test_pyomo_keeps_the_rule_of_bounds(m):
    def bounds(m, t):
        return 0, t

    m.y = pyo.Var(m.t, bounds=bounds)
    assert m.y._rule_bounds._initializer._fcn is bounds


def test_pyomo_takes_a_scratch_blocks_index_from_its_attribute(m):
    m.units = pyo.Block(m.t)
    scratch = BlockData(m.units)
    scratch._index = 1
    assert scratch.parent_block() is m
    assert m.units[1]._index == 1


def test_pyomo_keeps_the_table_of_a_piecewise(m):
    m.y, m.z = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.table = pyo.Piecewise(m.z, m.y, pw_pts=[0, 1, 2], f_rule=[5, 7, 6], pw_constr_type="EQ")
    assert (list(m.table._domain_pts), list(m.table._range_pts)) == ([0, 1, 2], [5, 7, 6])
    assert m.table._bound_type == Bound.Equal


def test_a_pyomo_param_becomes_mutable_by_its_flag(m):
    restore = internals.make_mutable(m.p)
    assert m.p._mutable
    m.p[1]._value = 9
    assert pyo.value(doubled := 2 * m.p[1]) == 18
    assert not isinstance(doubled, int)
    restore()
    assert m.p[1] == 4


def test_pyomo_splits_a_name_into_its_parts():
    assert pyo.ComponentUID("unit[1].x[*,a]")._cids == (("unit", (1,)), ("x", (slice(None), "a")))


def test_pyomo_keeps_what_an_external_function_is(m):
    m.compiled = pyo.ExternalFunction(library="absent.so", function="name")
    m.plain = pyo.ExternalFunction(abs)
    m.with_slopes = pyo.ExternalFunction(fgh=rule)
    assert (m.compiled._function, Path(m.compiled._library).name) == ("name", "absent.so")
    assert (m.plain._fcn, m.with_slopes._fgh) == (abs, rule)
    call = m.plain(m.x[0, 1])
    assert call._fcn is m.plain
    assert len(call.args) == 2  # the function's number comes last


def test_pyomo_evaluates_an_external_function_through_two_methods(m, monkeypatch):
    seen = []
    apply = ExternalFunctionExpression._apply_operation
    assert "_evaluate" in vars(AMPLExternalFunction)
    monkeypatch.setattr(AMPLExternalFunction, "_evaluate", lambda *given: seen.append(given[1:]) or (5.0, [], []))
    monkeypatch.setattr(ExternalFunctionExpression, "_apply_operation", lambda *given: 1 + apply(*given))
    m.compiled = pyo.ExternalFunction(library="absent.so", function="name")
    assert pyo.value(m.compiled(m.x[0, 1])) == 6
    assert seen == [([1.0], None, 0)]


def test_pyomo_hashes_time_in_getitem_with_its_index_in_sight(m):
    probe = ProbeTime([0, 1])
    assert m.p[probe] == 4
    assert m.x[probe, 2] is m.x[1, 2]
    assert [(found.component.name, found.after) for found in probe.lookups(object)] == [("p", ()), ("x", (2,))]
    assert not probe.searched


def test_pyomo_compares_time_with_each_index_of_a_slice(m):
    probe = ProbeTime([0, 1])
    assert [member.name for member in m.x[probe, :]] == ["x[1,1]", "x[1,2]"]
    assert probe.searched


def test_pyomo_finds_a_neighbour_by_ord_and_a_member_by_get(m):
    m.some = pyo.Set(initialize=[1])
    m.t.prev(probe := ProbeTime([0, 1]))
    assert probe.counted
    assert (probe := ProbeTime([0, 1])) in m.some
    assert probe.singling is TimeSelection.MEMBER


def test_pyomo_builds_products_in_its_package_of_expressions(m):
    probe = ProbeTime([0, 1])
    assert pyo.value(m.x[1, 1] * probe) == float(probe)


def test_pyomo_asks_for_the_value_of_a_slices_index_in_process_unhashable_index(m):
    assert hasattr(m.x, "_processUnhashableIndex")
    assert [member.name for member in m.x[TracedPath(Graph(), [0, 1], []).time, :]] == ["x[1,1]", "x[1,2]"]


def test_pyomo_rounds_new_time_points_by_the_name_round_in_misc(m, monkeypatch):
    monkeypatch.setattr(misc, "round", lambda value, digits: round(value, 1), raising=False)
    misc.generate_finite_elements(m.t, 3)
    assert list(m.t) == [0, 0.3, 0.7, 1]


def test_pyomo_names_the_equations_of_a_discretization_after_their_variables(m):
    m.dx = DerivativeVar(m.x)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=1, ncp=2, scheme="LAGRANGE-LEGENDRE")
    assert {item.name for item in m.component_objects(pyo.Constraint)} == {"dx_disc_eq", "x_t_cont_eq"}


def test_pyomo_loads_a_solution_by_names_without_cuid(m):
    solution = Solution()
    solution._cuid = False
    solution.variable["x[0,1]"] = {"Value": 5}
    results = SolverResults()
    results.solution.insert(solution)
    m.solutions.load_from(results)
    assert m.x[0, 1].value == 5


def test_pyomos_solvers_keep_their_formats_and_capabilities():
    solver = OptSolver(type="any")
    assert {"_problem_format", "_valid_problem_formats", "_capabilities", "_log_file"} <= vars(solver).keys()
    solver._capabilities.update({"linear": True})
    assert solver.has_capability("linear")
    assert solver._options_string_to_dict("tol=0.5 sb=yes") == {"tol": 0.5, "sb": "yes"}


def test_pynumero_asks_its_interface_only_for_what_the_stand_in_has():
    source = inspect.getsource(importlib.import_module(next(iter(pynumero.PATCHES))).AslNLP)
    assert "_asl.AmplInterface(" in source
    asked = set(re.findall(r"self\._asl\.(\w+)\(", source))
    bounds = {f"get_{what}_{side}_bounds" for what in "xg" for side in ("lower", "upper")}
    assert asked - set(dir(pynumero._Interface)) == {"get_init_x", "get_init_multipliers", *bounds}


@pytest.mark.parametrize(
    ("module", "path", "writer"),
    [
        ("general_helmholtz.helmholtz_functions", "_flib", "HelmholtzThermoExpressions"),
        ("modular_properties.eos.ceos_common", "cubic_so_path", "CubicThermoExpressions"),
    ],
)
def test_idaes_tells_from_one_name_whether_it_has_its_library(module, path, writer, monkeypatch):
    name = f"idaes.models.properties.{module}"
    assert name in idaes_functions.PATCHES
    module = importlib.import_module(name)
    is_available = getattr(module, "helmholtz_available", None) or module.cubic_roots_available
    assert is_available.__name__ in inspect.getsource(getattr(module, writer).__init__)
    for value in (None, __file__):
        monkeypatch.setattr(module, path, value)
        assert bool(is_available()) == bool(value)


def test_idaes_looks_for_its_functions_by_find_library(monkeypatch):
    module = importlib.import_module("idaes.core.util.functions")
    monkeypatch.setattr(module, "find_library", lambda name: "here")
    assert module.functions_lib() == "here"


def test_idaes_keeps_each_fluid_as_json_with_files_of_expressions():
    parameters = importlib.import_module("idaes.models.properties.general_helmholtz.components.parameters")
    folder = Path(parameters.get_parameter_path())
    assert "param" in json.loads((folder / "h2o_parameters.json").read_text(encoding="utf-8"))
    assert (folder / "h2o_expressions_eos.nl").read_text(encoding="utf-8").startswith("g")  # the text format


def test_numba_asks_a_dispatchers_cache_and_can_rebuild_what_it_has_reduced():
    saved = []

    class Cache(NullCache):
        def save_overload(self, signature, compiled):
            assert not compiled.library.has_dynamic_globals
            saved.append(serialize.dumps(compiled._reduce()))

        def load_overload(self, signature, context):
            return CompileResult._rebuild(context, *pickle.loads(saved[0])) if saved else None

    first, second = numba.njit(lambda x: x + 1), numba.njit(lambda x: x + 2)
    first._cache = second._cache = Cache()
    assert (first(1), second(1)) == (2, 2)


def test_numba_names_the_dispatcher_in_its_event_of_compiling():
    kernel = numba.njit(lambda: 1)
    with event.install_recorder("numba:compile") as recorder:
        kernel()
    assert [happening.data["dispatcher"] for _, happening in recorder.buffer] == [kernel, kernel]


def test_numba_makes_an_array_from_its_parts():
    from numba.core.cgutils import Structure
    from numba.np.arrayobj import populate_array

    assert list(inspect.signature(populate_array).parameters)[:6] == [
        *("array", "data", "shape", "strides", "itemsize", "meminfo")
    ]
    assert callable(Structure._getvalue)


def test_casadi_lists_a_functions_instructions_with_their_registers():
    x = ca.SX.sym("x", 2)
    function = ca.Function("f", [x], [ca.sin(x[1])])
    listed = [(function.instruction_id(i), function.instruction_input(i)) for i in range(function.n_instructions())]
    assert listed == [(ca.OP_INPUT, [0, 1]), (ca.OP_SIN, [0]), (ca.OP_OUTPUT, [0])]


def test_casadi_has_no_operation_with_the_codes_that_we_add():
    assert max(getattr(ca, name) for name in dir(ca) if name.startswith("OP_")) < 123


def test_casadi_keeps_a_lookup_as_one_call_with_its_array_and_no_slope():
    x = ca.SX.sym("x")
    place = lookups.locate(np.array([1.0, 2.0]), x)
    function = ca.Function("f", [x], [place])
    (call,) = (i for i in range(function.n_instructions()) if function.instruction_id(i) == ca.OP_CALL)
    assert lookups.contents(function.instructions_sx()[call].which_function())[1].tolist() == [[1, 2]]
    assert ca.gradient(place, x).is_zero()


def test_casadi_sees_that_a_comparison_depends_on_its_operands():
    x = ca.SX.sym("x")
    assert ca.jacobian_sparsity(ca.if_else(x < 1, 2, 3), x).nnz() == 1


def test_casadi_evaluates_in_our_memory():
    x = ca.SX.sym("x")
    memory, evaluate = ca.Function("f", [x], [2 * x]).buffer()
    given, result = np.zeros(1), np.zeros(1)
    memory.set_arg(0, memoryview(given.data))
    memory.set_res(0, memoryview(result.data))
    given[0] = 3
    evaluate()
    assert result[0] == 6


@pytest.mark.parametrize(
    ("kind", "kept"), [("linear", "linear"), ("nearest", "nearest"), ("previous", "previous"), ("cubic", "spline")]
)
def test_scipy_keeps_the_kind_of_an_interp1d(kind, kept):
    function = interpolate.interp1d(range(5), [0, 1, 4, 9, 16], kind)
    assert function._kind == kept
    assert kept != "spline" or isinstance(function._spline, interpolate.BSpline)


def test_numpy_keeps_a_functions_code_behind_its_dispatcher():
    assert np.sum._implementation([1, 2]) == 3


def test_pandas_gives_a_series_own_array():
    series = pd.Series([1.0, 2.0])
    assert type(series._values) is np.ndarray
    series.iloc[0] = 5
    assert series._values.tolist() == [5, 2]


def test_python_shows_the_callers_frame():
    assert (lambda: sys._getframe(1).f_code.co_name)() == "test_python_shows_the_callers_frame"


def test_pythons_cached_functions_are_of_one_class():
    assert type(functools.cache(rule)) is functools._lru_cache_wrapper


def test_pythons_process_pool_keeps_its_processes_by_id():
    with concurrent.futures.ProcessPoolExecutor(1) as pool:
        assert pool._processes == {}


def test_asyncua_opens_its_channel_by_a_method_and_hears_through_its_protocol():
    asyncua = pytest.importorskip("asyncua")
    from asyncua.client import ua_client

    assert "self.open_secure_channel(" in inspect.getsource(asyncua.Client)
    assert hasattr(asyncua.Client("opc.tcp://localhost").uaclient, "protocol")  # nothing is connected
    protocol = ua_client.UASocketProtocol
    assert callable(protocol.data_received)
    assert protocol.__dictoffset__  # so that one protocol's method can be replaced


def test_asyncua_reads_a_service_fault_by_its_parts():
    ua = pytest.importorskip("asyncua").ua
    from asyncua.ua import ua_binary

    fault = ua.ServiceFault()
    fault.ResponseHeader.ServiceResult = ua.StatusCode(ua.StatusCodes.BadTimeout)
    data = ua.utils.Buffer(ua_binary.struct_to_binary(fault))
    assert ua_binary.nodeid_from_binary(data).Identifier == ua.ObjectIds.ServiceFault_Encoding_DefaultBinary
    assert ua_binary.struct_from_binary(ua.ResponseHeader, data).ServiceResult.name == "BadTimeout"
