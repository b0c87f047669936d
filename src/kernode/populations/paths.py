"""Smooth paths through coupled rows of the snapshots: what a field is taught to follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.losses.coupling import pair_rows
from kernode.populations.frame import Frame
from kernode.populations.routes import FEWEST_ROWS, Routes
from kernode.training.base import derive_seed, generator

MAX_SNAPSHOTS = 1000
# Unequal samples repeat their rows up to about this many paths, so that all weigh nearly alike.
_EVEN_PATHS, _MOST_COPIES = 4000, 16
# Rounds of pairing: the usual number, the fewest, and the pairs that all of them may visit.
_ROUNDS, _FEWEST_ROUNDS, _VISITS = 6, 2, 10**6
# From this sparsity on, a row's best partner is chance, and a network would learn it by heart.
# Each row then gets several good partners, from single rounds over about this many pairs.
_SPARSE, _SPARSE_PAIRS = 0.03, 50_000
# If a smaller share of the first paths needs a detour, it is chance, and none is bent.
_FEWEST_BENT = 0.02
_ROUTES_AT_ONCE, _ROWS_AT_ONCE, _NEIGHBOURS_SEARCHED = 2048, 2**16, 5000


@dataclass(frozen=True)
class Paths:
    """``N`` paths, each through one row of each of ``K`` snapshots, in a ``Frame``.

    Attributes:
        frame: The coordinates and the clock.
        points: The rows of all snapshots ``(rows, d)``, in the frame.
        chains: The points ``(N, K)`` of each path; the paths are in random order.
        sparsity: The squared gap between neighbouring rows, as a share of their variance. It is
            near 0 for many rows on a plane, and near 1 in many dimensions.
        bends: How far each path leaves its cubic midway through each interval, ``(N, K − 1, d)``.
    """

    frame: Frame
    points: Tensor
    chains: Tensor
    sparsity: float = 0.0
    bends: Tensor | None = None

    @classmethod
    def through(
        cls,
        samples: Sequence[Tensor],
        times: Sequence[float] | None = None,
        *,
        bend: bool = False,
        scale: bool = True,
        block_size: int = 200,
        rounds: int | None = None,
        dtype: torch.dtype = torch.float32,
        seed: int = 0,
    ) -> Self:
        """Couple each sample with the next, at nearly least squared distance in the data's units.

        Args:
            samples: 2 to 1,000 samples ``(M, d)``, of any sizes.
            times: Their increasing times; 0, 1, 2, ... if not given.
            bend: Lead a path round an empty region, where either snapshot shows a way.
            scale: Work in a frame that follows the samples, or else in their units and times.
            block_size: As for ``losses.pair_rows``.
            rounds: Likewise; by default 6, down to 2 for large samples, and 1 for sparse ones.
            dtype: The precision of training.
            seed: Fixes the coupling.

        Example:
            >>> x = torch.tensor([[0.0], [1.0]])
            >>> sorted(Paths.through([x, 5 - x]).chains.tolist())
            [[0, 3], [1, 2]]
        """
        samples, times = checked_snapshots(samples, times)
        sizes, dim, device = [len(s) for s in samples], samples[0].shape[1], samples[0].device
        frame = Frame.following(samples, times) if scale else Frame.fixed(dim, times)
        sparsity = _sparsity(samples)
        count, usual_rounds = _effort(sizes, sparsity)
        needed = dtype.itemsize * dim * sum(sizes) + 16 * count * len(sizes)
        check_fits(f"Laying {count:,} paths", needed, [Remedy("use fewer rows or snapshots")])
        rounds = usual_rounds if rounds is None else rounds

        random = generator(seed, 4)
        rows = [_each_in_turn(size, count, random) for size in sizes]
        for k, pair in enumerate(pairwise(samples)):
            blocks = block_size, rounds, derive_seed(seed, 5, k)
            rows[k + 1] = pair_rows(*pair, (rows[k], rows[k + 1]), *blocks)

        points = torch.empty(sum(sizes), dim, dtype=dtype, device=device)
        for sample, time, place in zip(samples, times, points.split(sizes), strict=True):
            for x, z in zip(sample.split(_ROWS_AT_ONCE), place.split(_ROWS_AT_ONCE), strict=True):
                z.copy_(frame.inward(x, time))
        chains = torch.stack(rows, 1) + torch.tensor([0, *accumulate(sizes[:-1])])
        paths = cls(frame, points, chains.to(device), sparsity)
        return paths._bent(samples, rows) if bend and dim > 1 else paths

    def __len__(self) -> int:
        return len(self.chains)

    def subset(self, rows: Tensor | slice) -> Self:
        """Return some of the paths."""
        bends = None if self.bends is None else self.bends[rows]
        return replace(self, chains=self.chains[rows], bends=bends)

    def at(self, rows: Tensor, progress: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the clock ``(B,)``, the points and the velocities ``(B, d)`` of some paths.

        ``progress`` ``(B,)`` counts intervals: 1.5 is halfway from the second snapshot on.
        """
        last = self.chains.shape[1] - 1
        k = progress.long().clamp_max(last - 1)
        s = (progress - k)[:, None].to(self.points)
        start, chord, turns = self._legs(rows, k)
        first, length, *steady = self._intervals[k, :4].split(1, 1)
        # A cubic, by how much its slopes at the two ends differ from the chord.
        early = (steady[0] - 1) * chord + self._trust * turns[0]
        late = (1 - steady[1]) * chord - self._trust * turns[1]
        z = start + s * chord + s * (1 - s) * ((1 - s) * early + s * late)
        slope = chord + (1 - s) * (1 - 3 * s) * early + s * (2 - 3 * s) * late
        if self.bends is not None:
            # A bump of height 1, which is flat where it meets another interval.
            a, b = (1 + inner[:, None].to(s) for inner in (k > 0, k < last - 1))
            bump = self.bends[rows, k] * 4 * (2 * s) ** (a - 1) * (2 - 2 * s) ** (b - 1)
            z, slope = z + bump * s * (1 - s), slope + bump * (a * (1 - s) - b * s)
        return (first + s * length)[:, 0], z, slope / length

    def _legs(self, rows: Tensor, k: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the starts and chords in the intervals ``k``, and the turns at their two ends.

        A path's slope at a snapshot is that of the chord between its two neighbours. A turn is
        what that adds to the slope of steady motion along the interval's own chord.
        """
        around = (k[:, None] + torch.arange(-1, 3, device=k.device)).clamp(0, len(self._intervals))
        before, start, end, after = self.points[self.chains[rows[:, None], around]].unbind(1)
        chord, (a, b, c, d) = end - start, self._intervals[k, 2:].split(1, 1)
        return start, chord, [c * (end - before) - a * chord, d * (after - start) - b * chord]

    @cached_property
    def _intervals(self) -> Tensor:
        """Each interval's first reading and length, then the four weights of ``_legs``."""
        times, clock, pace = self.frame.times, self.frame.clock, self.frame.pace
        wide = pace / (np.r_[times[1:], times[-1]] - np.r_[times[0], times[:-1]])
        weights = pace[:-1] / np.diff(times), pace[1:] / np.diff(times), wide[:-1], wide[1:]
        table = np.stack([clock[:-1], np.diff(clock), *(np.diff(clock) * w for w in weights)], 1)
        return torch.from_numpy(table).to(self.points)

    @cached_property
    def _trust(self) -> float:
        """The share of the turns that chance in pairing sparse rows does not explain."""
        if self.sparsity <= _SPARSE or len(self._intervals) == 1:
            return 1.0
        rows = torch.arange(min(len(self), _ROUTES_AT_ONCE), device=self.chains.device)
        k = 1 + rows % (len(self._intervals) - 1)
        start, _, (turn, _) = self._legs(rows, k)
        # Each of a turn's three points is off by about the gap between neighbours.
        a, c = self._intervals[k, 2], self._intervals[k, 4]
        gain = (a.square() + c.square() + (c - a).square()).mean()
        chance = self.sparsity * start.var(0).sum() * gain
        return float((1 - chance / turn.square().sum(1).mean()).nan_to_num(0).clamp_min(0))

    def _bent(self, samples: Sequence[Tensor], rows: Sequence[Tensor]) -> Self:
        """Return the paths with their detours, if any interval has some."""
        frame, bends = self.frame, None
        for k, pair in enumerate(pairwise(samples)):
            if min(map(len, pair)) < FEWEST_ROWS:
                continue
            time = frame.time(frame.clock[k : k + 2].mean())
            share = (time - frame.times[k]) / (frame.times[k + 1] - frame.times[k])
            earlier, later = (Routes.through(sample) for sample in pair)
            for some in torch.arange(len(self)).split(_ROUTES_AT_ONCE):
                start, end = (
                    samples[j][rows[j][some]].detach().cpu().double().numpy() for j in (k, k + 1)
                )
                middle = later.along(start, end, share)
                straight = np.isnan(middle[:, 0])
                middle[straight] = earlier.along(end[straight], start[straight], 1 - share)
                if some[0] == 0 and np.isfinite(middle[:, 0]).mean() < _FEWEST_BENT:
                    break
                if bends is None:
                    bends = self.points.new_zeros(len(self), len(samples) - 1, start.shape[1])
                some = some.to(self.chains.device)
                cubic = self.at(some, torch.full((len(some),), k + 0.5, device=some.device))[1]
                wanted = frame.inward(torch.from_numpy(middle), time).to(cubic)
                bends[some, k] = (wanted - cubic).nan_to_num(0)
        return replace(self, bends=bends)


def checked_snapshots(
    samples: Sequence[Tensor], times: Sequence[float] | None
) -> tuple[list[Tensor], list[float]]:
    """Return the samples as tensors and their times as numbers, or raise if they cannot be used."""
    check_count("The number of snapshots", len(samples), least=2, most=MAX_SNAPSHOTS)
    tensors = [as_float_tensor("A sample", sample).detach() for sample in samples]
    shapes = [tuple(sample.shape) for sample in tensors]
    if any(len(shape) != 2 or shape[1] != shapes[0][1] or 0 in shape for shape in shapes):
        raise InputError(f"Each sample must have shape (M, d), with one d and M ≥ 1; got {shapes}.")
    given = [float(time) for time in (range(len(samples)) if times is None else times)]
    ordered = all(-math.inf < early < late < math.inf for early, late in pairwise(given))
    if len(given) != len(samples) or not ordered:
        raise InputError(
            f"times must be {len(samples)} finite, increasing numbers, one for each sample; got "
            f"{given}."
        )
    # Unlike isfinite, the extremes need no second array.
    if not all(math.isfinite(end) for sample in tensors for end in sample.aminmax()):
        raise InputError("A sample holds NaN or an infinity. Drop those rows.")
    return tensors, given


def _sparsity(samples: Sequence[Tensor]) -> float:
    """Return the mean of the samples' sparsities, from the nearest neighbours of some rows."""
    found = []
    for sample in samples:
        rows = torch.randperm(len(sample), generator=generator(0))[:_NEIGHBOURS_SEARCHED]
        x = sample[rows].cpu().double()
        x = x - x.median(0).values
        x = (x / (x.abs().amax(0) + 1e-300)).unique(dim=0)
        if len(x) > 2:
            x = x / (x.std(0) + 1e-300)
            gaps = torch.cdist(x[:: math.ceil(len(x) / 256)], x).topk(2, largest=False).values
            found.append(float(gaps[:, 1].median().square() / x.var(0).sum()))
    return sum(found) / max(1, len(found))


def _effort(sizes: Sequence[int], sparsity: float) -> tuple[int, int]:
    """Return the number of paths, and the usual rounds of pairing."""
    largest, intervals, sparse = max(sizes), len(sizes) - 1, sparsity > _SPARSE
    wanted = _SPARSE_PAIRS / intervals if sparse else _EVEN_PATHS if min(sizes) < largest else 1
    count = largest * min(_MOST_COPIES, math.ceil(wanted / largest))
    return count, 1 if sparse else min(_ROUNDS, max(_FEWEST_ROUNDS, _VISITS // (count * intervals)))


def _each_in_turn(size: int, count: int, random: torch.Generator) -> Tensor:
    """Return ``count`` row numbers below ``size`` in random order, all nearly equally often."""
    return torch.randperm(size, generator=random)[torch.randperm(count, generator=random) % size]
