"""The iterations of a traced solve between two checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stepsizes._linear import diagnosis
from stepsizes._linear.spectrum import Spectrum
from stepsizes._linear.system import System
from stepsizes.operators._engines import Matvec, on_grid, step, turn


class Batch(NamedTuple):
    """CG since a restart."""

    at: Any
    """The engine's vectors and inner products."""
    nit: Any
    spectrum: Spectrum
    """Of the iterates before this one."""
    first: Any
    lowest: Any
    """The first g.g, and the least."""
    flaw: diagnosis.Flaw


def restarted(system: System, last: Batch, null_fraction: Any) -> Batch:
    """From the x and g that it holds."""
    M = system.M.apply if system.M else None
    at = turn(system.A.apply, M, system.vectors.dot, last.at.x, last.at.g)
    spectrum = last.spectrum.without_null(null_fraction, system.vectors.control)
    return Batch(at, last.nit, spectrum.restarted(at.gMg, at.dq), at.gg, at.gg, last.flaw)


def iterated(system: System, start: Batch, goes_on: Callable[[Batch], Any], probed: bool) -> Batch:
    """For as long as it `goes_on`, and finds no flaw. If `probed`, M comes from probing."""
    control, grid = system.vectors.control, system.A.grid
    A, M = on_grid(system.A.apply, grid), on_grid(system.M.apply, grid) if system.M else None

    def loop(M: Matvec | None, until: Any, batch: Batch) -> Batch:
        def iteration(last: Batch) -> Batch:
            at = step(A, M, system.vectors.dot, last.at)
            spectrum = last.spectrum.after([(None, last.at.gMg, last.at.dq, None)], control)
            lowest = control.minimum(last.lowest, at.gg)
            return last._replace(at=at, nit=last.nit + 1, spectrum=spectrum, lowest=lowest)

        return control.while_loop(lambda last: (last.nit < until) & goes_on(last), iteration, batch)

    def until_doubled(batch: Batch) -> Batch:
        until = control.maximum(2 * control.minimum(batch.nit, 2**29), diagnosis.FIRST_PROBE)
        # Weights of 1 would slow the usual loop by a fifth, so it has a copy without them.
        plain_until = until * (system.scales.spread <= 1) if probed and system.scales else None
        end = loop(M, until, batch if plain_until is None else loop(None, plain_until, batch))
        is_stuck = (end.nit >= until) & (end.lowest > batch.lowest / 4)
        return end._replace(flaw=flaw_if(is_stuck, system, end.flaw))

    def is_open(last: Batch) -> Any:
        return goes_on(last) & control.negate(last.flaw.is_asymmetric)

    end = control.while_loop(is_open, until_doubled, start._replace(at=start.at.reshaped(grid)))
    return end._replace(at=end.at.reshaped(grid, is_flat=True))


def flaw_if(is_needed: Any, system: System, known: diagnosis.Flaw) -> diagnosis.Flaw:
    """Probe the operators whose entries were not checked."""
    if system.A.is_symmetric and (system.M is None or system.M.is_symmetric):
        return known
    return system.vectors.control.when(is_needed, lambda: diagnosis.flaw_in(system), known)
