"""A basis whose features share weights: a feature is the sum of all conjunctions that are alike but for their place.

Conjunctions are alike if they test the same values of variables with the same colours, linked in the same way. That
is asked at several depths, so a conjunction's coefficient is a weight for its kind plus corrections for its finer
roles. A role that few samples show, or that another model lacks, thus falls back on its kind.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model.expectation import Conjunction, FeatureTable
from factored_gym.model.expectation.lookahead import FeatureLookahead
from factored_gym.planners.symmetry.colours import Links, Roles
from factored_gym.planners.symmetry.contrasts import Contrasts
from factored_gym.planners.values.linear import Basis, LinearValue, Samples
from factored_gym.planners.values.linear.shapes import ordered_variables, ramps_of
from factored_gym.support.arrays import Floats

MOST_CONJUNCTIONS = 45_000
"""With more, a round would take over ten seconds, and a decision over a millisecond."""
_MOST_FOR_FOUR = 2500  # conjunctions. Scopes of four variables gain about 0.3%, which is worth only a small cost
_MOST_WEIGHTS = 300  # with the corrections. Their sample and their regression then cost little
_MOST_COLOURS = 100  # a depth that tells more variables apart leaves little to share
_LENGTH_AS_DEPTH = 3  # a correction to a longer conjunction matters as little as one that looks so much further
_LARGEST_SCOPE = 64  # products of literals: a pair or a triple with more gets no features
_PRODUCT_KNOTS = 3  # of a variable's ramps, so many are factors of products
_MOST_NEIGHBOURS = 8  # around a variable with more, triples would be many, and each would matter little

Key = tuple[int, Hashable]
"""A depth, and what the conjunctions of one feature have in common at it."""


class TiedBasis(Basis):
    """A basis whose features are sums of conjunctions that are alike.

    `plain` has a feature for each conjunction, and `members` says which each key sums. The constant is first.
    """

    shares_weights = True

    def __init__(self, plain: Basis, roles: Roles, members: dict[Key, list[int]]) -> None:
        self.__dict__ |= vars(plain)
        self.plain = plain
        self.roles = roles
        self.keys = list(members)
        rows = np.repeat(np.arange(len(members)), list(map(len, members.values())))
        columns = np.concatenate(list(members.values()))
        self._sums = csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(members), len(plain)))

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def n_kinds(self) -> int:
        """The number of features that are no corrections."""
        return sum(not depth for depth, _ in self.keys)

    @property
    def depth(self) -> int:
        """The depth of the finest roles that the basis tells apart."""
        return max(depth for depth, _ in self.keys)

    def mix(self, by_conjunction: Any) -> Any:
        """Each feature's sum over its conjunctions: (conjunctions, ...) -> (features, ...)."""
        return self._sums @ by_conjunction

    def coefficients(self, weights: Floats) -> Floats:
        """The weight of each conjunction."""
        return (self._sums.T @ weights.T).T

    def narrowed(self, max_features: int) -> "TiedBasis":
        """Shared features of at most two variables."""
        return tied_basis(self.roles, 2, max_features)

    def sample_to_fit(self, sample: Samples, n: int, random: np.random.Generator) -> Samples:
        """About n states: some of the sample's, each beside a variant."""
        return Contrasts.around(self.roles, self.depth, sample.states, n, random)

    def untied(self, weights: Floats) -> LinearValue:
        """The same function, with a weight for each conjunction."""
        return LinearValue(self.plain, np.ascontiguousarray(self.coefficients(weights)))

    @cached_property
    def norm_bound(self) -> float:
        """A bound on ‖H‖∞ over all states."""
        return float(self.mix(self.plain.peaks).sum())

    @cached_property
    def lookahead(self) -> FeatureLookahead:
        """The structure of Q, which is that of `plain`."""
        return self.plain.lookahead


def tied_basis(roles: Roles, reach: int, most: int = _MOST_WEIGHTS, only: Collection[Key] | None = None) -> TiedBasis:
    """A tied basis for all functions of up to `reach` connected variables.

    It has about `most` features, or `only` these keys.
    """
    literals = _Literals(roles)
    links = _with_detours(roles, reach)
    scopes = _scopes(roles, reach)
    plain = Basis(roles.model, itertools.chain(*map(literals.products, scopes)), feature_tables=literals.feature_tables)
    return TiedBasis(plain, roles, _members(plain, roles, links, min(most, _MOST_WEIGHTS), only))


def widest_reach(roles: Roles, most_conjunctions: int) -> int:
    """The largest reach, from 2 to 4, that keeps within so many conjunctions."""
    literals = _Literals(roles)
    network = roles.model.network
    if network.joint is not None and not (network.is_listed and network.n_actions <= 2 * network.n_variables):
        return 2  # wider features tie more action variables together, and the best action costs many times as much
    count = sum(map(literals.n_products, _scopes(roles, 3)))
    if count > most_conjunctions:
        return 2
    room = min(most_conjunctions, _MOST_FOR_FOUR)
    return 4 if count < room and sum(map(literals.n_products, _scopes(roles, 4))) <= room else 3


def _members(plain: Basis, roles: Roles, links: Links, most: int, only: Collection[Key] | None) -> dict[Key, list[int]]:
    """The conjunctions that each feature sums.

    Each kind of conjunction gets a feature. Corrections follow while there is room, the most local first.
    """
    colours = [each for depth, each in enumerate(roles.colours) if not depth or len(set(each)) <= _MOST_COLOURS]
    alike = defaultdict[int, dict[Hashable, list[int]]](lambda: defaultdict(list))
    for number, conjunction in enumerate(plain.conjunctions):  # those that no depth tells apart are judged once
        scope = plain.variables_of(conjunction)
        tests = tuple([(colours[-1][v], value) for v, (_, value) in zip(scope, conjunction, strict=True)])
        alike[len(scope)][tests, *map(links.get, itertools.combinations(scope, 2))].append(number)

    members: dict[Key, list[int]] = {}
    class_size = np.full(len(plain), np.inf)
    layers = itertools.product(range(len(colours)), alike)
    for depth, length in sorted(layers, key=lambda layer: (layer[0] > 0, layer[0] + _LENGTH_AS_DEPTH * layer[1])):
        if length not in alike:
            continue
        layer = defaultdict[Key, list[int]](list)
        for numbers in alike[length].values():
            layer[depth, _pattern(plain, plain.conjunctions[numbers[0]], colours[depth], links)] += numbers
        if only is None:  # the majority of a class needs no correction
            added = {key: numbers for key, numbers in layer.items() if 2 * len(numbers) <= class_size[numbers[0]]}
        else:
            added = {key: numbers for key, numbers in layer.items() if key in only}
        if depth and only is None and len(members) + len(added) > most:
            del alike[length]
            continue
        members |= added
        for numbers in layer.values():
            class_size[numbers] = len(numbers)
    return members


def _pattern(basis: Basis, conjunction: Conjunction, colours: list[int], links: Links) -> Hashable:
    """What alike conjunctions have in common. It is the same for any order of the literals."""
    tests = {v: (colours[v], value) for v, (_, value) in zip(basis.variables_of(conjunction), conjunction, strict=True)}
    ties = {v: sorted((links.get((v, w), 0), tests[w]) for w in tests if w != v) for v in tests}
    return tuple(sorted((tests[v], *ties[v]) for v in tests))


def _scopes(roles: Roles, reach: int) -> set[tuple[int, ...]]:
    """The features' scopes: the subsets of connected sets of variables. No set grows on from a hub."""
    near = [others if len(others) <= _MOST_NEIGHBOURS else [] for others in roles.neighbours]
    found: set[tuple[int, ...]] = {(v,) for v in range(len(near))}
    connected: set[tuple[int, ...]] = {pair for pair in roles.links if pair[0] < pair[1]}
    found |= connected
    for size in range(3, reach + 1):
        connected = {tuple(sorted((*s, w))) for s in connected for v in s for w in near[v] if w not in s}
        found.update(part for s in connected for k in range(2, size + 1) for part in itertools.combinations(s, k))
    return found


def _with_detours(roles: Roles, reach: int) -> Links:
    """The links, with detours added. Variables that are no neighbours are linked by the shortest ways between them."""
    links = dict(roles.links)
    latest = roles.links
    for _ in range(reach - 2):
        detours = defaultdict(set)
        for (start, middle), way in latest.items():
            for end in roles.neighbours[middle] if len(roles.neighbours[middle]) <= _MOST_NEIGHBOURS else ():
                if end != start and (start, end) not in links:
                    detours[start, end].add((way, links[middle, end]))
        latest = {pair: hash(frozenset(ways)) for pair, ways in detours.items()}
        links |= latest
    return links


class _Literals:
    """The factors of conjunctions: ramps for the ordered variables, and indicators for the others."""

    def __init__(self, roles: Roles) -> None:
        model = roles.model
        self.feature_tables: list[FeatureTable] = []
        self._alone = [[(v, value) for value in range(1, size)] for v, size in enumerate(model.sizes)]
        self._as_factors = list(self._alone)
        first_of_kind: dict[int, int] = {}
        ordered = ordered_variables(model)
        patterns = [first_of_kind.setdefault(roles.kinds[v], v) for v in ordered]
        for v, feature_table in zip(ordered, ramps_of(model, ordered, patterns), strict=True):
            self._alone[v] = [
                (model.n_variables + len(self.feature_tables), k) for k in range(len(feature_table.labels))
            ]
            self._as_factors[v] = [self._alone[v][k] for k in _spread(feature_table)]
            self.feature_tables.append(feature_table)

    def n_products(self, scope: tuple[int, ...]) -> int:
        if len(scope) == 1:
            return len(self._alone[scope[0]])
        count = math.prod([len(self._as_factors[v]) for v in scope])
        return count if count <= _LARGEST_SCOPE else 0

    def products(self, scope: tuple[int, ...]) -> list[Conjunction]:
        if not self.n_products(scope):
            return []
        factors = [(self._alone if len(scope) == 1 else self._as_factors)[v] for v in scope]
        return [tuple(sorted(product)) for product in itertools.product(*factors)]


def _spread(feature_table: FeatureTable) -> list[int]:
    """The ramps whose knots come nearest to cutting the range into equal parts."""
    knots = np.count_nonzero(feature_table.table == 0, axis=0) - 1
    wanted = np.arange(_PRODUCT_KNOTS) * (len(feature_table.table) - 1) / _PRODUCT_KNOTS
    return np.unique(np.abs(knots - wanted[:, None]).argmin(axis=1)).tolist()
