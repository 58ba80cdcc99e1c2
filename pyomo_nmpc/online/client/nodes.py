"""Finding the tags on a server: each must be the node that it was, and of a type that suits its role."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.online.client.identities import Identities
from pyomo_nmpc.online.client.requests import Requests, content, is_good
from pyomo_nmpc.online.client.values import ANALOG, WHOLE

if TYPE_CHECKING:
    from asyncua import Client, ua

NAMESPACES = "i=2255"  # the node of the server's array of namespaces
_SERVERS = "i=2254"  # and of its array of servers
_DEEPEST = 16
_ANY_TYPE = 24  # the number of OPC UA's BaseDataType
_ENUMERATION = 29  # and of Enumeration; between them are the abstract numbers
_ABSTRACT = {26: "Double", 27: "Int32", 28: "UInt32"}


class Role(NamedTuple):
    words: str
    kinds: tuple[str, ...]  # the types that suit; the first is for a node that takes any
    needs: str
    is_written: bool = True
    is_moved: bool = False


_NUMBERS = (*ANALOG, *WHOLE, "Boolean")
READ = Role("a value to read", _NUMBERS, "a number or a Boolean", is_written=False)
MOVE = Role("a move", ANALOG, "Float or Double", is_moved=True)
WHOLE_MOVE = Role("a move in whole numbers", _NUMBERS, "a number or a Boolean", is_moved=True)
ESTIMATE = Role("an estimate", ANALOG, "Float or Double")
HEARTBEAT = Role("the heartbeat", (*WHOLE, *ANALOG, "Boolean", "String"), "a number or a Boolean")
STATUS = Role("the status", ("String", "LocalizedText"), "a String")


class Node(NamedTuple):
    id: Any = None
    name: str = ""  # its browse name
    kind: str = ""
    fault: str = ""  # why it must be neither read nor written
    has_changed: bool = False


class Survey(NamedTuple):
    spaces: list[str]
    nodes: dict[str, Node]


def parsed(tag: str) -> tuple[str | None, ua.NodeId]:
    """A node's namespace URI, if it is given by one, and its id."""
    from asyncua import ua

    named = re.fullmatch(r"nsu=(.+?);([isgb]=.*)", tag)
    try:
        return (named[1], ua.NodeId.from_string(named[2])) if named else (None, ua.NodeId.from_string(tag))
    except ua.UaError, ValueError:
        raise DataError(f"'{tag}' is no OPC UA node id. Write it like ns=2;s=TI-101 or nsu=urn:plant;i=1001.") from None


def name_in(data: ua.DataValue) -> str:
    return getattr(content(data), "Name", None) or ""


def lock_in(levels: Sequence[ua.DataValue]) -> str:
    """From the access levels of the node and of the user. One that is not told is no lock."""
    for data, cause in zip(levels, ("BadNotWritable", "BadUserAccessDenied"), strict=True):
        if isinstance(level := content(data), int) and not level & 2:
            return cause
    return ""


async def survey(
    client: Client, requests: Requests, roles: Mapping[str, Role], known: Identities, first: bool
) -> Survey:
    """At the `first` survey any fault raises, and if there is none, what was found is remembered."""
    from asyncua import ua

    arrays = await requests.read([(parsed(tag)[1], "Value") for tag in (NAMESPACES, _SERVERS)])
    spaces, servers = (list(content(data) or ()) for data in arrays)
    if not spaces:
        raise ConnectionError("the server does not tell its namespaces")
    server = next(iter(servers or spaces[1:]), None)
    if known.server not in (None, server):
        raise DataError(f"another server answers, '{server}' in the place of '{known.server}'.{known.remedy * first}")
    given = {tag: parsed(tag) for tag in roles}
    meanings = known.meanings(spaces, {node.NamespaceIndex for uri, node in given.values() if uri is None})
    nodes = {}
    ids = {}
    keys = {}
    for tag, (uri, node) in given.items():
        is_remembered = uri is None
        uri = uri or dict(enumerate(meanings)).get(node.NamespaceIndex)
        if uri is None:
            nodes[tag] = Node(fault=f"the server has no variable {tag}, nor such a namespace")
        elif uri not in spaces:
            former = f", which ns={node.NamespaceIndex} stood for" * is_remembered
            fault = f"the server has no namespace '{uri}'{former}, only {listing(spaces)}"
            nodes[tag] = Node(fault=fault, has_changed=is_remembered)
        else:
            ids[tag] = ua.NodeId(node.Identifier, spaces.index(uri))
            keys[tag] = f"nsu={uri};{ua.NodeId(node.Identifier, 0).to_string()}"
    asked = ("BrowseName", "DataType", "ValueRank", "Value")
    answers = iter(await requests.read([(node, attribute) for node in ids.values() for attribute in asked]))
    places = await _places(requests, list(ids.values()))
    names = {}
    base_types = dict[Any, Any]()
    for tag, node in ids.items():
        name, data_type, rank, value = (next(answers) for _ in asked)
        names[keys[tag]] = path = places.get(node, "") + name_in(name)
        if not is_good(data_type) or content(data_type) is None:
            nodes[tag] = Node(fault=f"the server has no variable {tag}")
        elif (earlier := known.names.get(keys[tag], path)) != path:
            nodes[tag] = Node(fault=f"{tag} was '{earlier}' and is now '{path}'", has_changed=True)
        else:
            role = roles[tag]
            kind = await _kind(client, content(data_type), value, role, base_types)
            if isinstance(content(value), list) or (isinstance(content(rank), int) and content(rank) > 0):
                kind = f"array of {kind}"
            fault = "" if kind in role.kinds else f"{tag} is of the type {kind}, but {role.words} needs {role.needs}"
            nodes[tag] = Node(node, name_in(name), kind, fault)
    if first:
        _check(nodes, roles, known)
        known.learn(server, meanings, names)
    return Survey(spaces, nodes)


def _check(nodes: Mapping[str, Node], roles: Mapping[str, Role], known: Identities) -> None:
    if faults := list(dict.fromkeys(node.fault for node in nodes.values() if node.fault)):
        changed = any(node.has_changed for node in nodes.values())
        more = f"; and {len(faults) - 8} more" * (len(faults) > 8)
        raise DataError(f"{'; '.join(faults[:8])}{more}.{changed * known.remedy or ' Check the tag map.'}")
    seen: dict[Any, str] = {}
    for tag, node in nodes.items():
        both = [roles[other := seen.setdefault(node.id, tag)], roles[tag]]
        is_readback = READ in both and any(role.is_moved for role in both)
        if other != tag and any(role.is_written for role in both) and not is_readback:
            raise DataError(f"{other} and {tag} are one node, which would be written. Check the tag map.")


async def _kind(client: Client, data_type: ua.NodeId, value: Any, role: Role, base_types: dict[Any, Any]) -> str:
    """The built-in type behind a node's own. An abstract one leaves it to the present value."""
    from asyncua import ua
    from asyncua.common.ua_utils import get_base_data_type

    if data_type not in base_types:
        try:
            base_types[data_type] = (await get_base_data_type(client.get_node(data_type))).nodeid.Identifier
        except ua.UaError:  # small servers leave out their types' hierarchy
            base_types[data_type] = _ANY_TYPE
    base = base_types[data_type]
    if base == _ENUMERATION:
        return "Int32"
    if base not in (0, _ANY_TYPE, *_ABSTRACT):
        return ua.VariantType(base).name
    return _ABSTRACT.get(base, role.kinds[0]) if content(value) is None else value.Value.VariantType.name


async def _places(requests: Requests, ids: Sequence[ua.NodeId]) -> dict[ua.NodeId, str]:
    """The names above each node whose id is no text, as "Unit/FIC-101/". Many are called "SP" or "PV"."""
    from asyncua import ua

    def rank(reference: ua.ReferenceDescription) -> tuple[bool, str]:  # its owner, before a folder that only lists it
        return reference.ReferenceTypeId == ua.NodeId(ua.ObjectIds.Organizes), reference.BrowseName.Name or ""

    tops = {node: node for node in ids if not isinstance(node.Identifier, str)}
    places = dict.fromkeys(tops, "")
    for _ in range(_DEEPEST):
        level = list(dict.fromkeys(tops.values()))
        found = zip(level, await requests.parents(level), strict=True)
        parents = {node: min(references, key=rank) for node, references in found if references}
        above = {node: parents[top] for node, top in tops.items() if top in parents}
        above = {node: parent for node, parent in above.items() if parent.NodeId.NamespaceIndex}
        places |= {node: f"{parent.BrowseName.Name}/{places[node]}" for node, parent in above.items()}
        tops = {
            node: ua.NodeId(parent.NodeId.Identifier, parent.NodeId.NamespaceIndex) for node, parent in above.items()
        }
    return places
