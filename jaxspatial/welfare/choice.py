"""A household's best point on a block tariff, and the least income that would match it.

Within a run of blocks whose prices rise, the budget set is convex: the best point is in the
first block that the household does not want to pass, or at the kink where that block starts.
Each run offers at most one such point, and the best of those is the answer.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxspatial.welfare.preferences import Cells, Point, Preferences, cells_of, pick

REASONS = (
    "the bill is above income",
    "demand breaks the Slutsky condition, as when it rises with price",
    "no income makes the two tariffs equally good",
)
_BATCH = 12_000  # households at a time, so that their arrays stay in cache
_ROUNDING = 4e-15  # of income; a smaller gain is zero


class Block(NamedTuple):
    """One straight piece of the budget line. Capitals are on the demand's own scale."""

    start: np.ndarray  # the quantity at which it starts
    left: np.ndarray  # income less the bill at that quantity
    income: np.ndarray  # virtual income: where the piece, if extended, meets zero quantity
    falls: np.ndarray  # whether its price is below that of the block before
    P: np.ndarray
    M: np.ndarray
    X: np.ndarray  # `start`


class Stop(NamedTuple):
    """Where each household stops in one run of blocks."""

    blocks: range
    passes: list[np.ndarray]  # whether it goes beyond each block but the last
    found: np.ndarray  # whether it stops in this run at all
    kinks: Cells  # those that stop at the start of a block

    def select(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        """A new array with each household's value for the block in which it stops."""
        values = by_block[self.blocks[0]]
        if not self.passes:
            return np.broadcast_to(values, self.found.shape).copy()
        for k, beyond in zip(self.blocks[1:], self.passes, strict=True):
            values = np.where(beyond, by_block[k], values)
        return values

    def at_kinks(self, blocks: Sequence[Block]) -> tuple[np.ndarray, ...]:
        """Each kink's quantity, the income left there, and the prices on either side."""

        def parts(k: int) -> list[np.ndarray]:
            fields = (blocks[k].start, blocks[k].left, blocks[max(k - 1, 0)].P, blocks[k].P)
            return [pick(values, self.kinks) for values in fields]

        chosen = parts(self.blocks[0])
        for k, beyond in zip(self.blocks[1:], self.passes, strict=True):
            later = pick(beyond, self.kinks)
            chosen = parts(k) if later.all() else list(np.where(later, parts(k), chosen))
        return tuple(chosen)


def budget(
    form: type[Preferences], income: np.ndarray, tariff: Sequence[np.ndarray]
) -> list[Block]:
    """The blocks of a tariff that is given as its fixed charge, prices and thresholds."""
    count = len(tariff) // 2
    price, start, left = tariff[1], np.zeros((1, 1)), income - tariff[0]
    blocks = [
        Block(start, left, left, start > 0, *map(form.scaled, (price, left, start))),
    ]
    for next_price, threshold in zip(tariff[2 : count + 1], tariff[count + 1 :], strict=True):
        # A block that is never reached becomes more of the one before.
        never = np.isinf(threshold)
        if never.any():
            threshold = np.where(never, 2 * start + 1, threshold)
            next_price = np.where(never, price, next_price)
        left = left - price * (threshold - start)
        virtual = blocks[-1].income + (next_price - price) * threshold
        scaled = map(form.scaled, (next_price, virtual, threshold))
        blocks.append(Block(threshold, left, virtual, next_price < price, *scaled))
        price, start = next_price, threshold
    return blocks


def _stops(blocks: Sequence[Block], wanted: Sequence[np.ndarray]) -> Iterator[Stop]:
    """Walk up the blocks, given the X that is wanted at each block's price."""
    firsts = [k for k, block in enumerate(blocks) if k == 0 or block.falls.any()]
    arrives = np.ones(wanted[0].shape, dtype=bool)
    for first, after in zip(firsts, [*firsts[1:], len(blocks)], strict=True):
        short = wanted[first] < blocks[first].X
        # Where the price falls, a household may jump to a block that it would not walk into.
        going = entered = arrives | (blocks[first].falls & ~short) if first else arrives
        kinked, passes = entered & short, []
        for k in range(first + 1, after):
            going = going & (wanted[k - 1] > blocks[k].X)
            kinked |= going & (wanted[k] < blocks[k].X)
            passes.append(going)
        found = entered
        if after < len(blocks):
            arrives = going & (wanted[after - 1] > blocks[after].X)
            found = entered & ~arrives
        yield Stop(range(first, after), passes, found, cells_of(kinked))


def _points(tastes: Preferences, blocks: Sequence[Block]) -> Iterator[tuple[Point, np.ndarray]]:
    """The best point of each run of blocks, and which households have one."""
    wanted = [tastes.demand(block.P, block.M) for block in blocks]
    for k, block in enumerate(blocks):
        if (block.left < 0).any():
            wanted[k] = np.where(block.left < 0, -np.inf, wanted[k])
    for stop in _stops(blocks, wanted):
        P = stop.select([block.P for block in blocks])
        M = stop.select([block.M for block in blocks])
        income = stop.select([block.income for block in blocks])
        X = stop.select(wanted)
        if (flat := stop.kinks[2]).size:
            x, left, low, high = stop.at_kinks(blocks)
            kinked = tastes.among(stop.kinks)
            price = kinked.price_at_bundle(x, left, low, high)
            virtual = left + tastes.plain(price) * x
            P.put(flat, price)
            M.put(flat, np.where(left < 0, -np.inf, tastes.scaled(virtual)))
            X.put(flat, tastes.scaled(x))
            income.put(flat, virtual)
        yield tastes.point(P, M, X, income), stop.found


def best_point(tastes: Preferences, blocks: Sequence[Block]) -> Point:
    """What each household chooses."""
    (best, found), *others = _points(tastes, blocks)
    for point, offered in others:
        better = offered & (~found | tastes.prefers(point, best))
        best = Point(*(np.where(better, new, old) for new, old in zip(point, best, strict=True)))
        found = found | offered
    return best


def _costs(
    tastes: Preferences, point: Point, blocks: Sequence[Block]
) -> Iterator[tuple[np.ndarray, np.ndarray, Stop]]:
    """For each run of blocks, the extra income that reaches a point's utility, and if it can."""
    changes, wanted = zip(*(tastes.slide(point, block.P) for block in blocks), strict=True)
    for stop in _stops(blocks, wanted):
        change = stop.select(changes)
        virtual = stop.select([block.income for block in blocks])
        extra = tastes.rise(point, change) + (point.income - virtual)
        possible = tastes.is_affordable(
            stop.select([block.P for block in blocks]), point.M + change, stop.select(wanted)
        )
        if (flat := stop.kinks[2]).size:
            x, left, low, high = stop.at_kinks(blocks)
            kinked = tastes.among(stop.kinks)
            origin = Point(*(values.take(flat) for values in point))
            price = kinked.price_on_curve(origin, x, low, high)
            rise = kinked.rise(origin, kinked.slide(origin, price)[0])
            rest = origin.income - tastes.plain(price) * x + rise
            extra.put(flat, rest - left)
            possible.put(flat, rest >= 0)
        yield extra, possible, stop


def extra_income(tastes: Preferences, point: Point, blocks: Sequence[Block]) -> np.ndarray:
    """What must be added to income for this budget to be as good as a point, or NaN."""
    runs = list(_costs(tastes, point, blocks))
    least, possible, _ = runs[0]
    if len(runs) > 1:
        least = np.full(least.shape, np.inf)
        for extra, allowed, stop in runs:
            # Where the curve has ended, all that is known is that the bill so far must be paid.
            extra = np.where(np.isnan(extra), -stop.select([b.left for b in blocks]), extra)
            better = stop.found & (extra < least)
            least, possible = np.where(better, extra, least), np.where(better, allowed, possible)
    least[~(possible & np.isfinite(least))] = np.nan
    return least


def _part(values: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    height, width = values.shape
    return values[rows if height > 1 else slice(None), columns if width > 1 else slice(None)]


def _batch(
    tastes: Preferences, origin: Sequence[Block], target: Sequence[Block]
) -> tuple[np.ndarray, np.ndarray | int]:
    points = [best_point(tastes, blocks) for blocks in (origin, target)]
    extra = extra_income(tastes, points[0], target)
    convex = np.logical_and(*map(tastes.is_convex, points))
    affordable = np.logical_and(*(tastes.is_affordable(p.P, p.M, p.X) for p in points))
    reached = ~np.isnan(extra)
    extra[np.abs(extra) < _ROUNDING * origin[0].left] = 0
    if (defined := convex & affordable & reached).all():
        return extra, 0
    overspent = ~affordable & ~np.isnan(points[0].P + points[1].P)
    return np.where(defined, extra, np.nan), np.select([overspent, ~convex, ~reached], [1, 2, 3])


def variation(
    form: type[Preferences],
    coefficients: Sequence[np.ndarray],
    origin: Sequence[Block],
    target: Sequence[Block],
    shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The income to add under `target` to be as well off as under `origin`: (draws, regions).

    The second array is zero where that is defined, and otherwise counts from 1 into `REASONS`.
    """
    values, reasons = np.empty(shape), np.empty(shape, dtype=np.int8)
    width = min(shape[1], _BATCH)
    height = _BATCH // width
    drawn = any(len(field) > 1 for block in (*origin, *target) for field in block)
    for left in range(0, shape[1], width):
        for top in range(0, shape[0], height):
            cut = slice(top, top + height), slice(left, left + width)
            if drawn or top == 0:
                budgets = [
                    [Block(*(_part(field, *cut) for field in block)) for block in blocks]
                    for blocks in (origin, target)
                ]
            level, a, b = (_part(field, *cut) for field in coefficients)
            constant = np.broadcast_to(form.scaled(level), values[cut].shape)
            with np.errstate(all="ignore"):
                values[cut], reasons[cut] = _batch(form(constant, a, b), *budgets)
    return values, reasons
