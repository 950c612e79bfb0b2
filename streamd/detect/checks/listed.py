"""The one list of all checks, and the kernels that take a step in each of them."""

from collections.abc import Callable, Iterable

from streamd.config.rules import AlertKind
from streamd.detect.checks import (
    bouncing,
    events,
    failure_rate,
    maintenance,
    model,
    shift,
    stale,
    status,
    stays,
    stuck,
    tolerance,
    variance,
)
from streamd.detect.checks.check import AnyCheck, Depth
from streamd.detect.compiling.compiled import in_turn, kernel
from streamd.detect.compiling.layout import clear, clear_all_but
from streamd.detect.learning.watch import Watch

# Within each step they run in this order. Alerts that one sample decides are reported from the last to the first.
CHECKS: tuple[AnyCheck, ...] = (
    model.CHECK,
    failure_rate.CHECK,
    status.CHECK,
    tolerance.CHECK,
    bouncing.CHECK,
    stays.CHECK,
    events.CHECK,
    maintenance.CHECK,
    stuck.CHECK,
    variance.CHECK,
    shift.CHECK,
    stale.CHECK,
)
# Checks that raise one kind of alert share it: a row has one such alert at a time.
BY_KIND: dict[AlertKind, list[AnyCheck]] = {
    each.kind: [check for check in reversed(CHECKS) if check.kind == each.kind] for each in reversed(CHECKS)
}

take = in_turn(check.take for check in CHECKS)
wait = in_turn((check.wait for check in CHECKS), until_true=True)
observe = in_turn(check.observe for check in CHECKS)
judge = in_turn(check.judge for check in CHECKS)
look_ahead = in_turn(check.look_ahead for check in CHECKS)
design = in_turn(check.design for check in CHECKS)
review = in_turn(check.review for check in CHECKS)
restart = in_turn(check.restart for check in CHECKS)
abandon = in_turn(check.abandon for check in CHECKS)


def _firing(check: AnyCheck) -> Callable[[Watch], bool]:
    episode_of = check.episode

    @kernel
    def is_firing(watch: Watch) -> bool:
        return episode_of(watch).firing

    return is_firing


halts_learning = in_turn(_firing(check) for check in CHECKS if check.halts_learning)
finds_in_residual = in_turn(_firing(check) for check in CHECKS if check.judges_residual)


@kernel
def restart_if_outdated(watch: Watch) -> None:
    if watch.noise_outdated:
        watch.noise_outdated = False
        restart(watch, True)


def reset(watch: Watch, depth: Depth, among: Iterable[AnyCheck] = CHECKS) -> None:
    """Clears every check that rests on what starts afresh. Its episode stays, so that the next one gets a new id."""
    for check in (check for check in among if check.rests_on <= depth):
        holder, *others = check.fields
        clear_all_but(getattr(watch, holder), "episode", *(check.kept if check.rests_on == depth else ()))
        clear(watch, *others)


def check_for(kind: AlertKind, watch: Watch) -> AnyCheck:
    """The one whose episode of this kind is open in a row, or else was last."""
    first, *others = BY_KIND[kind]
    if not others:
        return first
    return max(BY_KIND[kind], key=lambda check: ((episode := check.episode(watch)).firing, episode.fired))
